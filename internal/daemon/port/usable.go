package port

import (
	"fmt"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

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

// awaitsJoin reports whether l is a radio that meshd has yet to put on its network. Package join says what keeps it off.
func (e *Env) awaitsJoin(l rtnl.Link) bool {
	if e.JoinMode == "" {
		return false
	}
	ifi, err := e.WiFi.Lookup(l.Index)
	return err == nil && (ifi.Mode != e.JoinMode || !l.Carrier)
}
