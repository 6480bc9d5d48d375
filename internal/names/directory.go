// Package names answers DNS queries about the mesh's nodes. It is pure: bytes
// come in, and bytes go out.
package names

import (
	"net/netip"
	"strings"

	"golang.org/x/net/dns/dnsmessage"
)

// Domain holds every node's name.
const Domain = "mesh.internal"

const (
	// Port is that of DNS.
	Port = 53
	// MeshPort is the port, on mesh0, at which a node serves the others.
	MeshPort = 5377
)

// TTL is how many seconds an answer may be cached. It is short, since nodes come, go and change their addresses.
const TTL = 10

// Host is a node, as DNS shows it.
type Host struct {
	// Label and Alias are in lower case, and no other node has either. Alias never passes to another key.
	Label, Alias string
	Addresses    []netip.Addr
}

// Directory knows the nodes.
type Directory interface {
	// Named finds a node by its Label or its Alias, given in lower case.
	Named(label string) (Host, bool)
	// Holding finds a node by one of its addresses.
	Holding(netip.Addr) (Host, bool)
}

// AddressRecords returns those of the host's A and AAAA records that a question of that type asks for.
func (h Host) AddressRecords(header dnsmessage.ResourceHeader, asked dnsmessage.Type) (records []dnsmessage.Resource) {
	for _, addr := range h.Addresses {
		switch {
		case addr.Is4() && Asks(asked, dnsmessage.TypeA):
			records = append(records, dnsmessage.Resource{Header: header, Body: &dnsmessage.AResource{A: addr.As4()}})
		case addr.Is6() && Asks(asked, dnsmessage.TypeAAAA):
			records = append(records, dnsmessage.Resource{Header: header, Body: &dnsmessage.AAAAResource{AAAA: addr.As16()}})
		}
	}
	return records
}

// Asks reports whether a question of one type wants records of another.
func Asks(asked, record dnsmessage.Type) bool { return asked == record || asked == dnsmessage.TypeALL }

// Fold returns a name in lower case, without its final dot. DNS folds only ASCII letters (RFC 4343).
func Fold(name dnsmessage.Name) string {
	for i, c := range name.Data[:name.Length] {
		if c >= 'A' && c <= 'Z' {
			name.Data[i] = c - 'A' + 'a'
		}
	}
	return strings.TrimSuffix(name.String(), ".")
}

// Join returns the name that the labels and domains make, or the root if that would be too long.
func Join(parts ...string) dnsmessage.Name {
	name, err := dnsmessage.NewName(strings.Join(parts, ".") + ".")
	if err != nil {
		return dnsmessage.MustNewName(".")
	}
	return name
}

// below returns what stands before domain in a folded name. That is empty for the domain itself.
func below(name, domain string) (labels string, ok bool) {
	if name == domain {
		return "", true
	}
	return strings.CutSuffix(name, "."+domain)
}
