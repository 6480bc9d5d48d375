package config

import (
	"fmt"
	"net/netip"

	"meshd/internal/wire"
)

// maxUplinkChecks is small because each address is pinged several times a second.
const maxUplinkChecks = 8

var uplinkKeys = []key[Config]{
	define("share_uplink", boolean, func(c *Config) *bool { return &c.Node.ShareUplink }),
	define("uplink.check", listOf(hostAddress, maxUplinkChecks), func(c *Config) *[]netip.Addr { return &c.UplinkCheck }),
}

func checkUplink(c *Config, in *scope) {
	if len(c.Node.Announced()) > wire.MaxPrefixes && in.valid("announce") {
		in.setting("announce").reject(fmt.Sprintf("with share_uplink it can have at most %d networks, to leave room for the default routes", wire.MaxPrefixes-2))
	}
	for i, item := range in.setting("uplink.check").accepted {
		addr := c.UplinkCheck[i]
		if mesh, name, ok := meshPrefixFor(addr, c, in); ok && mesh.Contains(addr) {
			item.reject(fmt.Sprintf("it must be beyond the uplink, not inside %s, which is %s", name, mesh))
		}
	}
}
