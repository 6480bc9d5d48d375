package config

import (
	"fmt"
	"net/netip"
)

// maxUplinkChecks is small because each address is pinged several times a second.
const maxUplinkChecks = 8

var uplinkKeys = []key[Config]{
	define("share_uplink", boolean, func(c *Config) *bool { return &c.Node.ShareUplink }),
	define("uplink.check", listOf(hostAddress, maxUplinkChecks), func(c *Config) *[]netip.Addr { return &c.UplinkCheck }),
}

func checkUplink(c *Config, in *scope) {
	for i, item := range in.setting("uplink.check").accepted {
		addr := c.UplinkCheck[i]
		if mesh, name, ok := meshPrefixFor(addr, c, in); ok && mesh.Contains(addr) {
			item.reject(fmt.Sprintf("it must be beyond the uplink, not inside %s, which is %s", name, mesh))
		}
	}
}
