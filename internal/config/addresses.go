package config

import (
	"fmt"
	"net/netip"
	"slices"

	"meshd/internal/identity"
	"meshd/internal/proto"
	"meshd/internal/proto/address"
	"meshd/internal/wire"
)

const maxAccepted = 256

var addressKeys = []key[Config]{
	defineFixed("ipv4_prefix", meshPrefix(proto.DefaultSettings().Prefix4, identity.MaxPrefix4),
		func(c *Config) *netip.Prefix { return &c.Node.Prefix4 }),
	defineFixed("ipv6_prefix", meshPrefix(proto.DefaultSettings().Prefix6, identity.MaxPrefix6),
		func(c *Config) *netip.Prefix { return &c.Node.Prefix6 }),
	define("addresses", listOf(hostAddress, wire.MaxAddresses), func(c *Config) *[]netip.Addr { return &c.Node.Addresses }),
	define("announce", listOf(routedPrefix, wire.MaxPrefixes), func(c *Config) *[]netip.Prefix { return &c.Node.Announce }),
	define("accept", listOf(routedPrefix, maxAccepted), func(c *Config) *[]netip.Prefix { return &c.Node.Accept }),
}

// meshPrefixFor returns the mesh prefix of addr's family and the key that sets it, unless that key is invalid or may be misspelt.
func meshPrefixFor(addr netip.Addr, c *Config, in *scope) (p netip.Prefix, name string, ok bool) {
	if addr.Is4() {
		return c.Node.Prefix4, "ipv4_prefix", in.valid("ipv4_prefix")
	}
	return c.Node.Prefix6, "ipv6_prefix", in.valid("ipv6_prefix")
}

func checkAddresses(c *Config, in *scope) {
	list := in.setting("addresses")
	for i, item := range list.accepted {
		addr := c.Node.Addresses[i]
		switch mesh, name, ok := meshPrefixFor(addr, c, in); {
		case !ok:
		case !mesh.Contains(addr):
			item.reject(fmt.Sprintf("it must be inside %s, which is %s", name, mesh))
		case addr.Is4() && (addr == mesh.Addr() || !mesh.Contains(addr.Next())):
			item.reject(fmt.Sprintf("it must not be the first or the last address of %s", mesh))
		case addr.Is6() && (!identity.HandPicked(addr) || addr == netip.PrefixFrom(addr, 64).Masked().Addr()):
			item.reject(fmt.Sprintf("its last 64 bits must be between ::1 and ::ffff:ffff, as in %q; "+
				"higher ones belong to the keys that they derive from", mesh.Addr().Next()))
		}
	}
	if len(list.accepted) == wire.MaxAddresses && !slices.ContainsFunc(c.Node.Addresses, netip.Addr.Is4) {
		list.reject(fmt.Sprintf("it can have at most %d IPv6 addresses, to leave room for an IPv4 one", wire.MaxAddresses-1))
	}
}

func checkAnnounce(c *Config, in *scope) {
	for i, item := range in.setting("announce").accepted {
		p := c.Node.Announce[i]
		switch mesh, name, ok := meshPrefixFor(p.Addr(), c, in); {
		case !ok || p.Bits() == 0:
		case address.Within(mesh, p):
			item.reject(fmt.Sprintf("it must not cover %s, which is %s; only a default route may", name, mesh))
		case p.Addr().Is6() && address.Within(p, mesh):
			item.reject(fmt.Sprintf("it must be outside %s, which is %s; those addresses belong to nodes' keys", name, mesh))
		}
	}
}
