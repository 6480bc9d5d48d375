// Package namestest has a small directory, and writes DNS messages and reads them as text, for tests.
package namestest

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/dns/dnsmessage"

	"meshd/internal/names"
)

// Prefixes are those of Village.
var Prefixes = []netip.Prefix{netip.MustParsePrefix("10.77.0.0/16"), netip.MustParsePrefix("fd6d:6573:6864::/48")}

// Directory is a list of nodes. The first is this one.
type Directory []names.Host

// Village has two nodes named pi, of which the other one holds the name.
var Village = Directory{node("pi-0001", "pi-0001", 1), node("barn", "barn-0002", 2), node("pi", "pi-0003", 3)}

func node(label, alias string, n int) names.Host {
	return names.Host{Label: label, Alias: alias, Addresses: []netip.Addr{
		netip.MustParseAddr(fmt.Sprint("10.77.0.", n)), netip.MustParseAddr(fmt.Sprint("fd6d:6573:6864::", n)),
	}}
}

func (d Directory) find(is func(names.Host) bool) (names.Host, bool) {
	if i := slices.IndexFunc(d, is); i >= 0 {
		return d[i], true
	}
	return names.Host{}, false
}

// Named implements names.Directory.
func (d Directory) Named(label string) (names.Host, bool) {
	return d.find(func(h names.Host) bool { return h.Label == label || h.Alias == label })
}

// Holding implements names.Directory.
func (d Directory) Holding(addr netip.Addr) (names.Host, bool) {
	return d.find(func(h names.Host) bool { return slices.Contains(h.Addresses, addr) })
}

// Own returns the first node.
func (d Directory) Own() names.Host { return d[0] }

// HostName returns the first node's name, as its owner might have typed it.
func (d Directory) HostName() string {
	name, _, _ := strings.Cut(d[0].Alias, "-")
	return strings.ToUpper(name) + ".example"
}

// Question returns a question in the Internet class.
func Question(name string, kind dnsmessage.Type) dnsmessage.Question {
	return dnsmessage.Question{Name: names.Join(name), Type: kind, Class: dnsmessage.ClassINET}
}

// Query returns a query with the id 7.
func Query(name string, kind dnsmessage.Type) dnsmessage.Message {
	return dnsmessage.Message{Header: dnsmessage.Header{ID: 7, RecursionDesired: true}, Questions: []dnsmessage.Question{Question(name, kind)}}
}

// Record returns a record that lives for two minutes.
func Record(name string, body dnsmessage.ResourceBody) dnsmessage.Resource {
	return dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: names.Join(name), Class: dnsmessage.ClassINET, TTL: 120}, Body: body}
}

// A returns an IPv4 address record.
func A(name, addr string) dnsmessage.Resource {
	return Record(name, &dnsmessage.AResource{A: netip.MustParseAddr(addr).As4()})
}

// Pack returns the bytes of m.
func Pack(t testing.TB, m dnsmessage.Message) []byte {
	t.Helper()
	packed, err := m.Pack()
	if err != nil {
		t.Fatal(err)
	}
	return packed
}

// Unpack reads a message that must be valid.
func Unpack(t testing.TB, packed []byte) (m dnsmessage.Message) {
	t.Helper()
	if err := m.Unpack(packed); err != nil {
		t.Fatalf("%v: %q", err, packed)
	}
	return m
}

// Text gives each record's name and its main value.
func Text(records ...dnsmessage.Resource) string {
	var texts []string
	for _, record := range records {
		value := strings.TrimPrefix(record.Header.Type.String(), "Type")
		switch body := record.Body.(type) {
		case *dnsmessage.AResource:
			value = netip.AddrFrom4(body.A).String()
		case *dnsmessage.AAAAResource:
			value = netip.AddrFrom16(body.AAAA).String()
		case *dnsmessage.PTRResource:
			value = body.PTR.String()
		case *dnsmessage.SRVResource:
			value = body.Target.String()
		}
		texts = append(texts, record.Header.Name.String()+" "+value)
	}
	return strings.Join(texts, ", ")
}
