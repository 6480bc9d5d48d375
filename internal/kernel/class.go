package kernel

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
)

const (
	// MaxMarks is how many firewall marks the Selectors can have between them.
	MaxMarks = 16
	// Each mark has a table. There are enough for the old and the new ones during a change.
	firstMarkTable = TunTable + 1
	lastMarkTable  = firstMarkTable + 2*MaxMarks - 1
)

// Selector picks packets that must go to the daemon if they enter the mesh
// here. A field that is zero matches everything.
//
// The kernel may pick more than is asked: it cannot match the port 65535, nor a
// DSCP before Linux 6.12. In IPv6 the DSCP is always left out, since a TCP socket
// that has lost its route looks for the next without it.
type Selector struct {
	Dst      netip.Prefix
	Protocol uint8 // ICMP stands for ICMPv6 too
	Ports    rtnl.Ports
	DSCP     rtnl.DSCP
	Mark     uint32
}

// SetClasses replaces the Selectors, with no gap. A packet that is read from a
// TUN has lost its firewall mark, so each mark gets a Tun of its own, which Tuns
// lists. One that is no longer needed is passed to retire before it is closed,
// when no more packets are routed to it.
func (h *Host) SetClasses(selectors []Selector, retire func(*Tun)) error {
	var marks []uint32
	for _, s := range selectors {
		if s.Mark != 0 && !slices.Contains(marks, s.Mark) {
			marks = append(marks, s.Mark)
		}
	}
	if len(marks) > MaxMarks {
		return fmt.Errorf("the classes have %d firewall marks; there can be at most %d", len(marks), MaxMarks)
	}
	if slices.Equal(selectors, h.selectors) {
		return nil
	}
	for _, mark := range marks {
		if h.tunFor(mark) == nil {
			h.addMark(mark)
		}
	}
	h.selectors = slices.Clone(selectors)
	err := h.apply(h.syncTun, h.syncRoutes, h.probeDSCP, h.syncRules, h.renewIPv6Routes)
	h.tuns = slices.DeleteFunc(h.tuns, func(t *Tun) bool {
		gone := t.mark != 0 && !slices.Contains(marks, t.mark)
		if gone {
			retire(t)
			err = errors.Join(err, t.close())
		}
		return gone
	})
	return err
}

// Tuns returns the marks' TUNs, and last of all mesh0. The caller must not keep or change the list.
func (h *Host) Tuns() []*Tun { return h.tuns }

// markTuns leaves out those that SetClasses is about to close.
func (h *Host) markTuns() []*Tun {
	return slices.DeleteFunc(slices.Clone(h.tuns), func(t *Tun) bool {
		return t.mark == 0 || !slices.ContainsFunc(h.selectors, func(s Selector) bool { return s.Mark == t.mark })
	})
}

func (h *Host) tunFor(mark uint32) *Tun {
	if i := slices.IndexFunc(h.tuns, func(t *Tun) bool { return t.mark == mark }); i >= 0 {
		return h.tuns[i]
	}
	return nil
}

// addMark leaves it to syncTun to make the device.
func (h *Host) addMark(mark uint32) {
	table := uint8(firstMarkTable)
	for slices.ContainsFunc(h.tuns, func(t *Tun) bool { return t.table == table }) {
		table++
	}
	h.tuns = slices.Insert(h.tuns, 0, &Tun{fd: -1, name: fmt.Sprint(h.tun.name, "m", table-TunTable), table: table, mark: mark})
}

// classRules lead this node's own packets for a mesh prefix to a TUN. Those
// with a mark take the given priority, and the others the next.
func (h *Host) classRules(prefix netip.Prefix, priority int) (rules []rtnl.Rule) {
	for _, s := range h.selectors {
		rule := rtnl.Rule{
			Priority: priority, Table: h.tunFor(s.Mark).table, Dst: prefix, Arriving: rtnl.Own, Mark: s.Mark, IPProtocol: s.Protocol,
		}
		if s.Dst.IsValid() && !s.Dst.Overlaps(prefix) {
			continue
		}
		if s.Dst.Bits() > prefix.Bits() {
			rule.Dst = s.Dst.Masked()
		}
		if s.Mark == 0 {
			rule.Priority++
		}
		if s.Protocol == unix.IPPROTO_ICMP && prefix.Addr().Is6() {
			rule.IPProtocol = unix.IPPROTO_ICMPV6
		}
		if s.Ports.Last < math.MaxUint16 {
			rule.Ports = s.Ports
		}
		if h.matchesDSCP && prefix.Addr().Is4() {
			rule.DSCP = s.DSCP
		}
		if !slices.Contains(rules, rule) {
			rules = append(rules, rule)
		}
	}
	return rules
}

// probeDSCP finds out whether rules can match a DSCP. An older kernel accepts
// such a rule and ignores that part, so only reading it back tells. The probe
// comes after main and leads there again, which changes nothing.
func (h *Host) probeDSCP(r *reconciler) {
	if h.matchesDSCP || !slices.ContainsFunc(h.selectors, func(s Selector) bool { return s.DSCP.Set }) {
		return
	}
	probe := rtnl.Rule{Family: rtnl.IPv4, Priority: lastPriority + 1, Table: unix.RT_TABLE_MAIN, DSCP: rtnl.DSCP{Set: true, Value: 1}}
	if h.conn.AddRule(probe) != nil {
		return
	}
	policy, err := h.conn.Policy(rtnl.IPv4)
	h.matchesDSCP = slices.Contains(policy.Own, probe)
	r.failed(errors.Join(err, h.conn.DeleteRule(probe)))
}

// renewIPv6Routes makes connected sockets look at the rules again, which in
// older kernels they do only when their route's own table changes.
func (h *Host) renewIPv6Routes(r *reconciler) {
	for dst, route := range h.routes {
		if dst.Is6() && h.ports[route.via.Ifindex].link.Up {
			r.failed(h.conn.ReplaceRoute(h.foundRoute(dst)))
		}
	}
}
