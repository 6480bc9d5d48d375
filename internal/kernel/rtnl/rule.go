package rtnl

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Own is the interface by which this host's own packets count as arriving.
const Own = "lo"

// Attributes that x/sys/unix lacks.
const (
	fraDSCP                                     = 25 // FRA_DSCP
	fraSrcPortMask, fraDstPortMask, fraDSCPMask = 28, 29, 30
)

// ErrNoRules means that the kernel lacks a family, or was built without its rules.
var ErrNoRules = errors.New("this kernel has no policy routing")

// Ports is a range that includes both its ends.
type Ports struct{ First, Last uint16 }

// DSCP is a code point, or if it is not Set, any.
type DSCP struct {
	Set   bool
	Value uint8
}

// Users is a range of user ids that includes both its ends, or if it is not Set, any.
type Users struct {
	Set         bool
	First, Last uint32
}

// Rule is a policy routing rule.
type Rule struct {
	Family    Family
	Priority  int
	Table     uint8
	Src, Dst  netip.Prefix // optional
	Arriving  string       // optional: the interface by which packets came in, or Own
	MinLength int          // ignore routes with a shorter prefix than this

	// These are optional too.
	Mark       uint32
	IPProtocol uint8
	Ports      Ports // of the destination, below 65535
	DSCP       DSCP
	SrcPorts   Ports
	MarkMask   uint32 // 0 for every bit
	Leaving    string // the interface that the socket is bound to
	Users      Users
	Invert     bool // the rule is for the packets that do not match

	// Each of these takes the place of a table.
	Discard bool // drop the packet in silence
	Goto    int  // the priority at which to go on; while no rule has it, this one does nothing
	Nop     bool // the rule only gives a Goto somewhere to land
}

// Selector returns a rule for the same packets, with no priority and no action.
func (r Rule) Selector() Rule {
	return Rule{
		Family: r.Family, Src: r.Src, Dst: r.Dst, Arriving: r.Arriving, Leaving: r.Leaving, Mark: r.Mark, MarkMask: r.MarkMask,
		IPProtocol: r.IPProtocol, Ports: r.Ports, SrcPorts: r.SrcPorts, DSCP: r.DSCP, Users: r.Users, Invert: r.Invert,
	}
}

func (r Rule) String() string {
	if r.Table == 0 {
		return fmt.Sprintf("%v rule %d", r.Family, r.Priority)
	}
	return fmt.Sprintf("%v rule %d for table %d", r.Family, r.Priority, r.Table)
}

func (r Rule) message() []nl.NetlinkRequestData {
	// struct fib_rule_hdr has the layout of struct rtmsg.
	header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: uint8(r.Family), Table: r.Table, Type: unix.FR_ACT_TO_TBL}}
	parts := []nl.NetlinkRequestData{header, number(unix.FRA_PRIORITY, r.Priority), nl.NewRtAttr(unix.FRA_PROTOCOL, []byte{Protocol})}
	if r.Src.IsValid() {
		header.Src_len = uint8(r.Src.Bits())
		parts = append(parts, nl.NewRtAttr(unix.FRA_SRC, r.Src.Addr().AsSlice()))
	}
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
	if r.Mark != 0 {
		parts = append(parts, nl.NewRtAttr(unix.FRA_FWMARK, nl.Uint32Attr(r.Mark)))
	}
	if r.IPProtocol != 0 {
		parts = append(parts, nl.NewRtAttr(unix.FRA_IP_PROTO, []byte{r.IPProtocol}))
	}
	if r.Ports != (Ports{}) {
		parts = append(parts, nl.NewRtAttr(unix.FRA_DPORT_RANGE, append(nl.Uint16Attr(r.Ports.First), nl.Uint16Attr(r.Ports.Last)...)))
	}
	if r.DSCP.Set {
		parts = append(parts, nl.NewRtAttr(fraDSCP, []byte{r.DSCP.Value}))
	}
	if r.SrcPorts != (Ports{}) {
		parts = append(parts, nl.NewRtAttr(unix.FRA_SPORT_RANGE, append(nl.Uint16Attr(r.SrcPorts.First), nl.Uint16Attr(r.SrcPorts.Last)...)))
	}
	if r.MarkMask != 0 {
		parts = append(parts, nl.NewRtAttr(unix.FRA_FWMASK, nl.Uint32Attr(r.MarkMask)))
	}
	if r.Leaving != "" {
		parts = append(parts, nl.NewRtAttr(unix.FRA_OIFNAME, nl.ZeroTerminated(r.Leaving)))
	}
	if r.Users.Set {
		parts = append(parts, nl.NewRtAttr(unix.FRA_UID_RANGE, append(nl.Uint32Attr(r.Users.First), nl.Uint32Attr(r.Users.Last)...)))
	}
	if r.Invert {
		header.Flags = unix.FIB_RULE_INVERT
	}
	if r.Goto != 0 {
		header.Type, parts = unix.FR_ACT_GOTO, append(parts, number(unix.FRA_GOTO, r.Goto))
	}
	if r.Discard {
		header.Type = unix.FR_ACT_BLACKHOLE
	}
	if r.Nop {
		header.Type = unix.FR_ACT_NOP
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

// DeleteRule removes r, if it is there. The kernel takes what r leaves out for a
// wildcard, so an earlier, narrower rule of that priority and table goes in its place.
func (c *Conn) DeleteRule(r Rule) error {
	if err := c.remove(unix.RTM_DELRULE, r.message()); err != nil {
		return fmt.Errorf("delete the %v: %w", r, err)
	}
	return nil
}

// Policy is what matters to meshd in one family's rules.
type Policy struct {
	Own    []Rule
	Others []OthersRule // in the order in which they apply
	// Tunnel is the priority of the first "not fwmark" rule, by which wg-quick
	// and its like take all traffic, or 0 if there is none.
	Tunnel int
}

// OthersRule is a rule that is not meshd's.
type OthersRule struct {
	Rule
	Refuses bool // it is unreachable, prohibit or blackhole
	Partial bool // it has a condition that Rule cannot express
}

// Policy reads the rules of one family. The netlink package would leave out the DSCP.
func (c *Conn) Policy(family Family) (Policy, error) {
	var messages [][]byte
	if err := dump(family.String()+" rules", func() (err error) {
		header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: uint8(family)}}
		messages, err = c.request(unix.RTM_GETRULE, unix.NLM_F_DUMP, header).Execute(unix.NETLINK_ROUTE, unix.RTM_NEWRULE)
		return err
	}); errors.Is(err, unix.EAFNOSUPPORT) {
		return Policy{}, fmt.Errorf("%w for %v", ErrNoRules, family)
	} else if err != nil {
		return Policy{}, err
	}
	var policy Policy
	for _, message := range messages {
		header := nl.DeserializeRtMsg(message)
		attrs, err := nl.ParseRouteAttr(message[header.Len():])
		if err != nil {
			return Policy{}, fmt.Errorf("list %v rules: %w", family, err)
		}
		switch rule, own := parseRule(header, attrs); {
		case rule.Family != family:
		case own:
			policy.Own = append(policy.Own, rule)
		default:
			refuses := header.Type == unix.FR_ACT_UNREACHABLE || header.Type == unix.FR_ACT_PROHIBIT || header.Type == unix.FR_ACT_BLACKHOLE
			policy.Others = append(policy.Others, OthersRule{rule, refuses, header.Tos != 0 || slices.ContainsFunc(attrs, inexpressible)})
			if rule.Invert && rule.Mark != 0 && policy.Tunnel == 0 {
				policy.Tunnel = rule.Priority
			}
		}
	}
	return policy, nil
}

func parseRule(header *nl.RtMsg, attrs []syscall.NetlinkRouteAttr) (r Rule, own bool) {
	r.Family, r.Table, r.Discard = Family(header.Family), header.Table, header.Type == unix.FR_ACT_BLACKHOLE
	for _, attr := range attrs {
		switch value := attr.Value; attr.Attr.Type {
		case unix.FRA_PROTOCOL:
			own = value[0] == Protocol
		case unix.FRA_PRIORITY:
			r.Priority = int(binary.NativeEndian.Uint32(value))
		case unix.FRA_SRC:
			addr, _ := netip.AddrFromSlice(value)
			r.Src = netip.PrefixFrom(addr, int(header.Src_len))
		case unix.FRA_DST:
			addr, _ := netip.AddrFromSlice(value)
			r.Dst = netip.PrefixFrom(addr, int(header.Dst_len))
		case unix.FRA_IIFNAME:
			r.Arriving = unix.ByteSliceToString(value)
		case unix.FRA_SUPPRESS_PREFIXLEN:
			r.MinLength = int(int32(binary.NativeEndian.Uint32(value))) + 1
		case unix.FRA_FWMARK:
			r.Mark = binary.NativeEndian.Uint32(value)
		case unix.FRA_IP_PROTO:
			r.IPProtocol = value[0]
		case unix.FRA_DPORT_RANGE:
			r.Ports = Ports{binary.NativeEndian.Uint16(value), binary.NativeEndian.Uint16(value[2:])}
		case fraDSCP:
			r.DSCP = DSCP{Set: true, Value: value[0]}
		case unix.FRA_SPORT_RANGE:
			r.SrcPorts = Ports{binary.NativeEndian.Uint16(value), binary.NativeEndian.Uint16(value[2:])}
		case unix.FRA_FWMASK:
			r.MarkMask = binary.NativeEndian.Uint32(value)
		case unix.FRA_OIFNAME:
			r.Leaving = unix.ByteSliceToString(value)
		case unix.FRA_UID_RANGE:
			r.Users = Users{true, binary.NativeEndian.Uint32(value), binary.NativeEndian.Uint32(value[4:])}
		case unix.FRA_GOTO:
			r.Goto = int(binary.NativeEndian.Uint32(value))
		}
	}
	if r.Mark != 0 && r.MarkMask == math.MaxUint32 { // the kernel supplies that mask
		r.MarkMask = 0
	}
	r.Invert, r.Nop = header.Flags&unix.FIB_RULE_INVERT != 0, header.Type == unix.FR_ACT_NOP
	return r, own
}

// inexpressible reports whether an attribute narrows a rule in a way that parseRule loses.
func inexpressible(attr syscall.NetlinkRouteAttr) bool {
	switch attr.Attr.Type {
	case fraSrcPortMask, fraDstPortMask:
		return binary.NativeEndian.Uint16(attr.Value) != math.MaxUint16
	case fraDSCPMask:
		return attr.Value[0] != 1<<6-1
	case unix.FRA_TUN_ID, unix.FRA_L3MDEV, unix.FRA_SUPPRESS_IFGROUP:
		return true
	default:
		return attr.Attr.Type > fraDSCP
	}
}
