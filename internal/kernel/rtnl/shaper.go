package rtnl

import "github.com/vishvananda/netlink"

// shapedRate returns the bit/s to which a root qdisc holds its interface, or 0 if it is not known to.
func (c *Conn) shapedRate(link netlink.Link, root netlink.Qdisc) float64 {
	switch root := root.(type) {
	case *netlink.Tbf:
		return 8 * float64(root.Rate)
	case *netlink.Htb:
		classes, err := c.Handle.ClassList(link, root.Handle)
		if err != nil {
			return 0
		}
		return 8 * float64(ceiling(root, classes))
	}
	return 0
}

// ceiling returns the bytes a second that an htb's top classes may send together. Without a default class, some packets pass unshaped.
func ceiling(root *netlink.Htb, classes []netlink.Class) (sum uint64) {
	hasDefault := false
	for _, class := range classes {
		if htb, ok := class.(*netlink.HtbClass); ok {
			if hasDefault = hasDefault || htb.Handle == root.Handle|root.Defcls; htb.Parent == netlink.HANDLE_ROOT {
				sum += htb.Ceil
			}
		}
	}
	if !hasDefault {
		return 0
	}
	return sum
}
