package port

import (
	"fmt"
	"path"
	"slices"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

// unmatched returns a warning for each pattern that matches no interface.
func unmatched(patterns []string, links []rtnl.Link) (troubles []string) {
	for _, pattern := range patterns {
		if !slices.ContainsFunc(links, func(l rtnl.Link) bool {
			matches, _ := path.Match(pattern, l.Name)
			return matches
		}) {
			troubles = append(troubles, fmt.Sprintf("no interface matches %s; meshd will use one when it appears (\"ip link\" lists them)", pattern))
		}
	}
	return troubles
}

// unusable says why the mesh cannot run on an interface, or nothing if it can.
func unusable(l rtnl.Link) string {
	switch {
	case !l.Ethernet:
		return l.Name + " cannot be used: it must be Ethernet, or Wi-Fi outside monitor mode"
	case l.MTU < wire.MinMTU:
		return fmt.Sprintf("%[1]s cannot be used: its MTU is %[2]d, and must be at least %[3]d; run: ip link set %[1]s mtu 1500", l.Name, l.MTU, wire.MinMTU)
	case !l.Up:
		return fmt.Sprintf("%[1]s is down; run: ip link set %[1]s up", l.Name)
	case !l.Carrier:
		return l.Name + " has no carrier; plug it in, or have it join a network"
	default:
		return ""
	}
}
