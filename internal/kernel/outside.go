package kernel

import (
	"math"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/underlay"
)

// Underlay is the traffic of the tunnels that carry the mesh. The TUN prefixes never take it.
type Underlay struct {
	host  *Host
	flows []underlay.Flow
}

// Set replaces the flows.
func (u *Underlay) Set(flows []underlay.Flow) error {
	if slices.Equal(flows, u.flows) {
		return nil
	}
	u.flows = slices.Clone(flows)
	return u.host.apply(u.host.syncRules)
}

// outsideRules builds one family's rules for the TUN prefixes. policy.go shows them in their order.
type outsideRules struct {
	family   rtnl.Family
	marks    []*Tun
	underlay []underlay.Flow
	rules    []rtnl.Rule
}

func (h *Host) outsideRules(family rtnl.Family, policy rtnl.Policy, rangePriority int) []rtnl.Rule {
	hasTunPrefix := func(wantDefault bool) bool {
		return slices.ContainsFunc(h.tunPrefixes, func(p netip.Prefix) bool {
			return rtnl.FamilyOf(p.Addr()) == family && (p.Bits() == 0) == wantDefault
		})
	}
	o := outsideRules{family: family, marks: h.markTuns(), underlay: h.Underlay.flows}
	if hasTunPrefix(false) {
		o.ranges(rangePriority)
	}
	if !hasTunPrefix(true) {
		return o.rules
	}
	o.meshDefault()
	mainIsDead := false // as opposed to having no default route
	if h.preferMesh[family] {
		o.add(rtnl.Rule{Priority: preferPriority, Goto: defaultPriority})
		_, mainIsDead, _ = h.conn.DefaultRoute(family) // after an error, others' rules are left to themselves until the next repair
	}
	o.standInForMain(policy.Others, mainIsDead)
	return o.rules
}

func (o *outsideRules) add(rules ...rtnl.Rule) {
	for _, rule := range rules {
		if rule.Family = o.family; !slices.Contains(o.rules, rule) {
			o.rules = append(o.rules, rule)
		}
	}
}

// ranges takes the priorities from two before the given one to two after it.
func (o *outsideRules) ranges(priority int) {
	o.skipUnderlay(priority-2, priority+2)
	o.add(rtnl.Rule{Priority: priority - 1, Table: unix.RT_TABLE_MAIN, MinLength: 1})
	o.add(toTuns(rtnl.Rule{Priority: priority + 1, MinLength: 1}, o.marks)...)
}

// meshDefault is where a packet ends up if it has no other route, or if a jump spares it a dead one.
func (o *outsideRules) meshDefault() {
	o.add(rtnl.Rule{Priority: defaultPriority, Table: unix.RT_TABLE_MAIN, MinLength: 1})
	o.forUnderlay(rtnl.Rule{Priority: defaultPriority + 1, Table: unix.RT_TABLE_MAIN})
	o.skipUnderlay(defaultPriority+2, lastPriority)
	o.add(toTuns(rtnl.Rule{Priority: lastPriority - 1}, o.marks)...)
}

func (o *outsideRules) skipUnderlay(from, to int) {
	if len(o.underlay) > 0 {
		o.add(rtnl.Rule{Priority: to, Nop: true})
		o.forUnderlay(rtnl.Rule{Priority: from, Goto: to})
	}
}

// forUnderlay adds a copy of rule for each flow.
func (o *outsideRules) forUnderlay(rule rtnl.Rule) {
	only := func(port uint16) rtnl.Ports { return rtnl.Ports{First: port, Last: port} }
	for _, flow := range o.underlay {
		otherFamily := flow.Remote.IsValid() && rtnl.FamilyOf(flow.Remote) != o.family
		if otherFamily || max(flow.LocalPort, flow.RemotePort) == math.MaxUint16 { // no rule can match that port
			continue
		}
		rule.Arriving, rule.Dst, rule.IPProtocol = rtnl.Own, netip.Prefix{}, flow.Protocol
		if flow.Remote.IsValid() {
			rule.Dst = single(flow.Remote)
		}
		rule.SrcPorts, rule.Ports = only(flow.LocalPort), only(flow.RemotePort)
		o.add(rule)
	}
}

// standInForMain serves the packets that another program's rule sends to main
// ahead of its turn, as a VPN does with its own. They get the mesh's default route
// only where they would have had a dead one, or been refused for want of any.
// What falls through to the program's other tables stays there.
func (o *outsideRules) standInForMain(others []rtnl.OthersRule, mainIsDead bool) {
	var sentToMain []rtnl.Rule
	for i, rule := range others {
		selector := rule.Selector()
		// A rule for a destination is the operator's way to keep that on the local routes.
		toMain := rule.Table == unix.RT_TABLE_MAIN && rule.MinLength == 0 && !rule.Dst.IsValid() && !rule.Partial
		if toMain {
			sentToMain = append(sentToMain, selector)
		}
		stranded := toMain && mainIsDead || rule.Refuses && !rule.Partial && slices.Contains(sentToMain, selector)
		// The jump goes one place before the rule, and must not overtake another table there.
		overtakes := slices.ContainsFunc(others[:i], func(r rtnl.OthersRule) bool { return r.Priority == rule.Priority && r.Table != unix.RT_TABLE_MAIN })
		if stranded && !overtakes && rule.Priority > 1 && rule.Priority <= preferPriority {
			selector.Priority, selector.Goto = rule.Priority-1, defaultPriority
			o.add(selector)
		}
	}
}

// toTuns returns rule for TunTable, and one place before it, a copy for each mark and its table.
func toTuns(rule rtnl.Rule, marks []*Tun) (rules []rtnl.Rule) {
	for _, t := range marks {
		rules = append(rules, rtnl.Rule{Priority: rule.Priority - 1, Dst: rule.Dst, MinLength: rule.MinLength, Mark: t.mark, Table: t.table})
	}
	rule.Table = TunTable
	return append(rules, rule)
}
