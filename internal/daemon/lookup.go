package daemon

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"meshd/internal/names"
	"meshd/internal/proto"
)

var errUnknownNode = errors.New(`no known node has that name, or an id that starts so; "meshd nodes" lists them`)

// nodeFinder is what a look-up asks of the protocol core.
type nodeFinder interface {
	Named(label string) (proto.Listing, bool)
	Holding(netip.Addr) (proto.Listing, bool)
	Find(text string) []netip.Addr
}

// resolve returns the address that an operator means. That of a node is the one that derives from its key.
func resolve(node nodeFinder, target string) (netip.Addr, error) {
	if addr, err := netip.ParseAddr(target); err == nil {
		return addr.Unmap().WithZone(""), nil
	}
	if l, ok := node.Named(withoutDomain(target)); ok {
		return l.Addresses[len(l.Addresses)-1], nil
	}
	found := node.Find(target) // the start of an id, or a name with dots
	switch len(found) {
	case 0:
		return netip.Addr{}, errUnknownNode
	case 1:
		return found[0], nil
	default:
		return netip.Addr{}, fmt.Errorf("%d known nodes go by that; give an address or a whole id", len(found))
	}
}

func withoutDomain(name string) string {
	name = strings.TrimSuffix(strings.ToLower(name), ".")
	for _, domain := range []string{names.Local, names.Domain} {
		if label, ok := strings.CutSuffix(name, "."+domain); ok {
			return label
		}
	}
	return name
}

// lookUp returns the node that an operator means.
func lookUp(node nodeFinder, target string) (proto.Listing, error) {
	addr, err := resolve(node, target)
	if err != nil {
		return proto.Listing{}, err
	}
	if l, ok := node.Holding(addr); ok {
		return l, nil
	}
	return proto.Listing{}, fmt.Errorf(`no known node has the address %v; "meshd nodes" lists them`, addr)
}
