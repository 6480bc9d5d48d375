package rtnl

import (
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Own is the interface by which this host's own packets count as arriving.
const Own = "lo"

// Rule is one of meshd's policy routing rules.
type Rule struct {
	Family    Family
	Priority  int
	Table     uint8
	Dst       netip.Prefix // optional
	Arriving  string       // optional: the interface by which packets came in, or Own
	MinLength int          // ignore routes with a shorter prefix than this
}

func (r Rule) String() string {
	return fmt.Sprintf("%v rule %d for table %d", r.Family, r.Priority, r.Table)
}

func (r Rule) message() []nl.NetlinkRequestData {
	// struct fib_rule_hdr has the layout of struct rtmsg.
	header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: uint8(r.Family), Table: r.Table, Type: unix.FR_ACT_TO_TBL}}
	parts := []nl.NetlinkRequestData{header, number(unix.FRA_PRIORITY, r.Priority), nl.NewRtAttr(unix.FRA_PROTOCOL, []byte{Protocol})}
	if r.Dst.IsValid() {
		header.Dst_len = uint8(r.Dst.Bits())
		parts = append(parts, nl.NewRtAttr(unix.FRA_DST, r.Dst.Addr().AsSlice()))
	}
	if r.Arriving != "" {
		parts = append(parts, nl.NewRtAttr(unix.FRA_IIFNAME, nl.ZeroTerminated(r.Arriving)))
	}
	if r.MinLength > 0 {
		parts = append(parts, number(unix.FRA_SUPPRESS_PREFIXLEN, r.MinLength-1))
	}
	return parts
}

// AddRule installs r.
func (c *Conn) AddRule(r Rule) error {
	if err := c.change(unix.RTM_NEWRULE, unix.NLM_F_CREATE, r.message()); err != nil {
		return fmt.Errorf("install the %v: %w", r, err)
	}
	return nil
}

// DeleteRule removes r, if it is there.
func (c *Conn) DeleteRule(r Rule) error {
	if err := c.remove(unix.RTM_DELRULE, r.message()); err != nil {
		return fmt.Errorf("delete the %v: %w", r, err)
	}
	return nil
}

// Policy is what matters to meshd in one family's rules.
type Policy struct {
	Own []Rule
	// Tunnel is the priority of the first "not fwmark" rule, by which wg-quick
	// and its like take all traffic, or 0 if there is none.
	Tunnel int
}

// Policy reads the rules of one family.
func (c *Conn) Policy(family Family) (Policy, error) {
	var rules []netlink.Rule
	if err := dump(family.String()+" rules", func() (err error) {
		rules, err = c.Handle.RuleList(int(family))
		return err
	}); err != nil {
		return Policy{}, err
	}
	var policy Policy
	for _, r := range rules {
		switch {
		case r.Family != int(family):
		case r.Protocol == Protocol:
			policy.Own = append(policy.Own, Rule{
				Family: family, Priority: r.Priority, Table: uint8(r.Table), Dst: toPrefix(r.Dst),
				Arriving: r.IifName, MinLength: r.SuppressPrefixlen + 1,
			})
		case r.Invert && r.Mark != 0 && policy.Tunnel == 0:
			policy.Tunnel = r.Priority
		}
	}
	return policy, nil
}
