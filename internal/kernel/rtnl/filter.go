package rtnl

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// filterMark is the upper half of the handles of meshd's filters. Their priority is Protocol.
const filterMark = 0x88b5 << 16

// ErrNoEgress means that an interface has an ingress qdisc, beside which no filter can see what it sends.
var ErrNoEgress = errors.New("it has an ingress qdisc; use clsact in its place")

// Hook is one direction of an interface.
type Hook struct {
	Ifindex int
	Egress  bool
}

func (h Hook) parent() uint32 {
	if h.Egress {
		return netlink.HANDLE_MIN_EGRESS
	}
	return netlink.HANDLE_MIN_INGRESS
}

// Program is classic BPF in the kernel's encoding. It sees a frame from its Ethernet header on, and returns 0 to pass it over.
type Program string

// Assemble encodes a program. It panics on an instruction that does not exist.
func Assemble(instructions []bpf.Instruction) Program {
	raw, err := bpf.Assemble(instructions)
	if err != nil {
		panic(err)
	}
	var b []byte
	for _, i := range raw {
		b = binary.NativeEndian.AppendUint32(append(binary.NativeEndian.AppendUint16(b, i.Op), i.Jt, i.Jf), i.K)
	}
	return Program(b)
}

// Filter is one of meshd's tc filters. It moves the frames that its program picks to another hook.
// The filters of one hook run in no particular order.
type Filter struct {
	At      Hook
	Slot    uint16 // tells the filters of one hook apart
	Program Program
	To      Hook
}

func (f Filter) String() string {
	return fmt.Sprintf("tc filter %d on interface %d", f.Slot, f.At.Ifindex)
}

func (f Filter) header() *nl.TcMsg {
	return &nl.TcMsg{
		Ifindex: int32(f.At.Ifindex), Handle: filterMark | uint32(f.Slot), Parent: f.At.parent(),
		Info: netlink.MakeHandle(Protocol, nl.Swap16(unix.ETH_P_ALL)),
	}
}

func kind(name string) *nl.RtAttr { return nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(name)) }

// mirred is struct tc_mirred, whose size the netlink package has wrong.
type mirred struct {
	_         [2]uint32
	Action    uint32
	_         [2]uint32
	Direction uint32
	Ifindex   uint32
}

// ReplaceFilter installs f, or atomically replaces the filter in its slot. It adds the clsact qdisc if that is missing.
func (c *Conn) ReplaceFilter(f Filter) error {
	redirect := mirred{Action: uint32(netlink.TC_ACT_STOLEN), Direction: uint32(netlink.TCA_INGRESS_REDIR), Ifindex: uint32(f.To.Ifindex)}
	if f.To.Egress {
		redirect.Direction = uint32(netlink.TCA_EGRESS_REDIR)
	}
	parameters, _ := binary.Append(nil, binary.NativeEndian, redirect)
	options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	options.AddRtAttr(nl.TCA_BPF_OPS_LEN, nl.Uint16Attr(uint16(len(f.Program)/unix.SizeofSockFilter)))
	options.AddRtAttr(nl.TCA_BPF_OPS, []byte(f.Program))
	action := options.AddRtAttr(nl.TCA_BPF_ACT, nil).AddRtAttr(1, nil)
	action.AddRtAttr(nl.TCA_ACT_KIND, nl.ZeroTerminated("mirred"))
	action.AddRtAttr(nl.TCA_ACT_OPTIONS, nil).AddRtAttr(nl.TCA_MIRRED_PARMS, parameters)
	err := c.provideHook(f.At)
	if err == nil {
		err = c.change(unix.RTM_NEWTFILTER, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, []nl.NetlinkRequestData{f.header(), kind("bpf"), options})
	}
	if err != nil {
		return fmt.Errorf("install the %v: %w", f, err)
	}
	return nil
}

func clsact(ifindex int) []nl.NetlinkRequestData {
	header := &nl.TcMsg{Ifindex: int32(ifindex), Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}
	return []nl.NetlinkRequestData{header, kind("clsact")}
}

func (c *Conn) provideHook(hook Hook) error {
	qdiscs, err := c.hookQdiscs()
	switch qdisc := qdiscs[hook.Ifindex]; {
	case err != nil:
		return err
	case qdisc == "":
		return c.change(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_EXCL, clsact(hook.Ifindex))
	case qdisc != "clsact" && hook.Egress:
		return ErrNoEgress
	default:
		return nil
	}
}

// hookQdiscs returns "clsact" or "ingress" for each interface that has one of the two.
func (c *Conn) hookQdiscs() (map[int]string, error) {
	var qdiscs []netlink.Qdisc
	if err := dump("qdiscs", func() (err error) {
		qdiscs, err = c.Handle.QdiscList(nil)
		return err
	}); err != nil {
		return nil, err
	}
	kinds := map[int]string{}
	for _, q := range qdiscs {
		if q.Attrs().Parent == netlink.HANDLE_CLSACT {
			kinds[q.Attrs().LinkIndex] = q.Type()
		}
	}
	return kinds, nil
}

// DeleteFilter removes f, if it is there. With an interface's last filter, its clsact qdisc goes too.
func (c *Conn) DeleteFilter(f Filter) error {
	err := c.remove(unix.RTM_DELTFILTER, []nl.NetlinkRequestData{f.header(), kind("bpf")})
	if err == nil {
		err = c.removeIdleQdisc(f.At.Ifindex)
	}
	if err != nil {
		return fmt.Errorf("delete the %v: %w", f, err)
	}
	return nil
}

func (c *Conn) removeIdleQdisc(ifindex int) error {
	for _, egress := range []bool{false, true} {
		if messages, err := c.listFilters(Hook{ifindex, egress}); err != nil || len(messages) > 0 {
			return err
		}
	}
	if qdiscs, err := c.hookQdiscs(); err != nil || qdiscs[ifindex] != "clsact" {
		return err
	}
	return c.remove(unix.RTM_DELQDISC, clsact(ifindex))
}

func (c *Conn) listFilters(hook Hook) (messages [][]byte, err error) {
	err = dump("tc filters", func() (err error) {
		header := &nl.TcMsg{Ifindex: int32(hook.Ifindex), Parent: hook.parent()}
		messages, err = c.request(unix.RTM_GETTFILTER, unix.NLM_F_DUMP, header).Execute(unix.NETLINK_ROUTE, unix.RTM_NEWTFILTER)
		return err
	})
	return messages, err
}

// Filters returns meshd's filters on every interface.
func (c *Conn) Filters() ([]Filter, error) {
	qdiscs, err := c.hookQdiscs()
	var hooks []Hook
	for ifindex, qdisc := range qdiscs {
		if hooks = append(hooks, Hook{Ifindex: ifindex}); qdisc == "clsact" {
			hooks = append(hooks, Hook{Ifindex: ifindex, Egress: true})
		}
	}
	var filters []Filter
	for _, hook := range hooks {
		messages, err := c.listFilters(hook)
		if err != nil {
			return nil, err
		}
		for _, message := range messages {
			if header := nl.DeserializeTcMsg(message); isOwnFilter(header) {
				filters = append(filters, parseFilter(Filter{At: hook, Slot: uint16(header.Handle)}, message[header.Len():]))
			}
		}
	}
	return filters, err
}

func isOwnFilter(header *nl.TcMsg) bool {
	return header.Info>>16 == Protocol && header.Handle&^0xffff == filterMark
}

// HasOthersFilters reports whether a hook has filters that are not meshd's.
func (c *Conn) HasOthersFilters(hook Hook) (bool, error) {
	messages, err := c.listFilters(hook)
	return slices.ContainsFunc(messages, func(message []byte) bool {
		header := nl.DeserializeTcMsg(message)
		heading := header.Info>>16 == Protocol && header.Handle == 0 // the list of each priority starts with one
		return !heading && !isOwnFilter(header)
	}), err
}

func parseFilter(f Filter, attrs []byte) Filter {
	options := nested(attrs, nl.TCA_OPTIONS)
	f.Program = Program(nested(options, nl.TCA_BPF_OPS))
	var redirect mirred
	if _, err := binary.Decode(nested(options, nl.TCA_BPF_ACT, 1, nl.TCA_ACT_OPTIONS, nl.TCA_MIRRED_PARMS), binary.NativeEndian, &redirect); err == nil {
		f.To = Hook{Ifindex: int(redirect.Ifindex), Egress: redirect.Direction == uint32(netlink.TCA_EGRESS_REDIR)}
	}
	return f
}

// nested follows a path of attribute types, and returns the value at its end, or nil.
func nested(attrs []byte, path ...uint16) []byte {
	for _, want := range path {
		list, _ := nl.ParseRouteAttr(attrs) // what cannot be parsed has no attributes
		attrs = nil
		for _, attr := range list {
			if attr.Attr.Type&nl.NLA_TYPE_MASK == want {
				attrs = attr.Value
			}
		}
	}
	return attrs
}
