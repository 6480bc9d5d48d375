package kernel

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/ether"
	"meshd/internal/kernel/fastpath"
	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/lab/need"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// useFastPath skips the test where the kernel is too old or refuses eBPF, but not if it only refuses the program.
func (s *station) useFastPath() {
	s.t.Helper()
	err := s.host.Forwarding.SetFastPath(true)
	if errors.Is(err, fastpath.ErrUnavailable) {
		need.Skip(s.t, err.Error())
	}
	rig.Must(s.t, err)
}

// stackForwards returns how many IPv4 packets the network stack of the test's own namespace has forwarded.
func stackForwards(t *testing.T) int {
	snmp, err := os.ReadFile("/proc/thread-self/net/snmp")
	rig.Must(t, err)
	lines := strings.Split(string(snmp), "\n")
	count, err := strconv.Atoi(strings.Fields(lines[1])[slices.Index(strings.Fields(lines[0]), "ForwDatagrams")])
	rig.Must(t, err)
	return count
}

// relayProbe sends frames to the middle of a chain, and captures what it passes on.
type relayProbe struct {
	*chain
	t   *testing.T
	out *ether.Socket
	in  *ether.Tap
}

func newRelayProbe(t *testing.T) *relayProbe {
	p := &relayProbe{chain: newChain(t), t: t}
	rig.KeepOrder(t)
	var errOut, errIn error
	p.a.Do(func() { p.out, errOut = ether.Listen(p.ab) })
	p.c.Do(func() { p.in, errIn = ether.OpenTap(p.cb.Index, false) })
	rig.Must(t, errors.Join(errOut, errIn))
	t.Cleanup(func() { _ = errors.Join(p.out.Close(), p.in.Close()) })
	rig.Must(t, p.in.SetFilter([]bpf.Instruction{pick}))
	return p
}

// experimental is an IP protocol that nothing but the test sends.
const experimental = 253

func testPacket(src, dst string, size int, spoil func(packet []byte)) []byte {
	packet := ip.Build(address(src), address(dst), experimental, make([]byte, size))
	if packet[6] = 0; spoil != nil { // it may be fragmented
		spoil(packet)
	}
	clear(packet[10:12])
	binary.BigEndian.PutUint16(packet[10:], ip.Checksum(packet[:4*(packet[0]&15)]))
	return packet
}

// relay returns the frames that one frame turns into. A last packet follows it, to show that there are no more.
func (p *relayProbe) relay(frame wire.Envelope) (relayed [][]byte) {
	last := wire.Envelope{To: p.ba.MAC, Type: wire.EtherIPv4, Payload: testPacket("10.77.0.1", "10.77.0.3", 8, func(b []byte) { copy(b[20:], "the last") })}
	_, err := p.out.Write([]wire.Envelope{frame, last})
	rig.Must(p.t, err)
	rig.Eventually(p.t, "the last packet is relayed", func() bool {
		captures, err := p.in.Read()
		rig.Must(p.t, err)
		for _, c := range captures {
			e, _ := c.Envelope()
			if bytes.HasSuffix(c.Data, []byte("the last")) {
				return true
			}
			if e.Type == wire.EtherIPv4 && e.Payload[9] == experimental {
				relayed = append(relayed, slices.Clone(c.Data))
			}
		}
		return false
	})
	return relayed
}

func TestTheFastPathRelaysJustAsTheNetworkStackDoes(t *testing.T) {
	p := newRelayProbe(t)
	rig.Must(t, p.b.host.SetRoute(address("10.77.0.4"), NextHop{p.bc.Index, p.cb.MAC}, 1000))
	frame := func(packet []byte) wire.Envelope {
		return wire.Envelope{To: p.ba.MAC, Type: wire.EtherIPv4, Payload: packet}
	}
	between := func(src, dst string, size int) wire.Envelope { return frame(testPacket(src, dst, size, nil)) }
	spoilt := func(spoil func([]byte)) wire.Envelope { return frame(testPacket("10.77.0.1", "10.77.0.3", 40, spoil)) }
	withChecksum := func(sum uint16) wire.Envelope { // the ID makes up the difference
		plain := spoilt(func(b []byte) { binary.BigEndian.PutUint16(b[4:], sum) })
		return spoilt(func(b []byte) { copy(b[4:6], plain.Payload[10:12]) })
	}
	damaged, overheard, tagged := spoilt(nil), spoilt(nil), spoilt(nil)
	damaged.Payload[4]++
	overheard.To[5]++
	tagged.Type, tagged.Payload = unix.ETH_P_8021Q, append([]byte{0, 5, 8, 0}, tagged.Payload...)
	cases := []struct {
		what   string
		frame  wire.Envelope
		frames int
		fast   bool
	}{
		{"an ordinary packet", spoilt(nil), 1, true},
		{"one that fills the route's MTU", between("10.77.0.1", "10.77.0.4", 980), 1, true},
		{"a checksum that becomes zero", withChecksum(0xfeff), 1, true},
		{"a checksum that carries", withChecksum(0xff00), 1, true},
		{"a fragment", spoilt(func(b []byte) { b[7] = 9 }), 1, true},
		{"a TTL of 2", spoilt(func(b []byte) { b[8] = 2 }), 1, true},
		{"a TTL of 1", spoilt(func(b []byte) { b[8] = 1 }), 0, false},
		{"one beyond the route's MTU", between("10.77.0.1", "10.77.0.4", 981), 2, false},
		{"a priority", spoilt(func(b []byte) { b[1] = 0x10 }), 1, false},
		{"options", spoilt(func(b []byte) { b[0]++ }), 1, false},
		{"padding", spoilt(func(b []byte) { b[3]-- }), 1, false},
		{"a false length", spoilt(func(b []byte) { b[3]++ }), 0, false},
		{"another version", spoilt(func(b []byte) { b[0] = 0x55 }), 0, false},
		{"half a header", frame(spoilt(nil).Payload[:19]), 0, false},
		{"a wrong checksum", damaged, 0, false},
		{"another station's frame", overheard, 0, false},
		{"a VLAN's frame", tagged, 0, false},
		{"a stranger's packet", between("10.78.0.1", "10.77.0.3", 40), 0, false},
		{"one in the relay's own name", between("10.77.0.2", "10.77.0.3", 40), 0, false},
		{"one with no route", between("10.77.0.1", "10.77.0.9", 40), 0, false},
	}
	slow := map[string][][]byte{}
	for _, c := range cases {
		slow[c.what] = p.relay(c.frame)
	}
	p.b.useFastPath()
	for _, c := range cases {
		before := stackForwards(t)
		got := p.relay(c.frame)
		if len(got) != c.frames || !slices.EqualFunc(got, slow[c.what], bytes.Equal) {
			t.Errorf("%s became %.40x, and without the fast path %.40x", c.what, got, slow[c.what])
		}
		if fast := stackForwards(t) == before; c.frames > 0 && fast != c.fast {
			t.Errorf("%s took the fast path: %t", c.what, fast)
		}
	}
	rig.Must(t, p.b.host.SetRoute(address("10.77.0.4"), NextHop{p.bc.Index, p.cb.MAC}, 900))
	if got := p.relay(between("10.77.0.1", "10.77.0.4", 881)); len(got) != 2 {
		t.Errorf("a packet beyond a new route's MTU became %.40x", got)
	}
}

func TestOnTheFastPathPacketsStillReachTheTUN(t *testing.T) {
	m := newChain(t)
	m.b.useFastPath()
	for _, f := range m.a.flows(m.b) {
		raw, err := f.to.SyscallConn()
		rig.Must(t, err)
		rig.Must(t, raw.Control(func(fd uintptr) { rig.Must(t, unix.BindToDevice(int(fd), rtnl.DefaultTunName)) }))
		f.deliver("to a socket that is bound to it")
	}
	f := m.a.flows(m.c)[0]
	f.deliver("relayed")
	rig.Must(t, m.b.host.DeleteRoute(f.dst))
	f.send("with no route")
	m.b.readTun("with no route")
}

func TestTheFastPathGivesWayToWhateverItWouldSkip(t *testing.T) {
	m := newChain(t)
	h, other, nft := m.b.host, m.b.Handle, m.b.nft()
	m.b.useFastPath()
	chain := func(hook *nftables.ChainHook) func(bool) error {
		return func(on bool) error {
			table := nft.AddTable(&nftables.Table{Name: "theirs", Family: nftables.TableFamilyINet})
			if nft.AddChain(&nftables.Chain{Table: table, Name: "c", Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityFilter}); !on {
				nft.DelTable(table)
			}
			return nft.Flush()
		}
	}
	rule := func(priority int) func(bool) error {
		r := netlink.NewRule()
		r.Priority, r.Table = priority, 200
		return func(on bool) error {
			if on {
				return other.RuleAdd(r)
			}
			return other.RuleDel(r)
		}
	}
	var rival fastpath.Path
	for _, c := range []struct {
		what      string
		set       func(on bool) error
		displaces bool
	}{
		{"a forward chain", chain(nftables.ChainHookForward), true},
		{"a prerouting chain", chain(nftables.ChainHookPrerouting), true},
		{"an input chain", chain(nftables.ChainHookInput), false},
		{"an earlier rule", rule(100), true},
		{"a later rule", rule(6000), false},
		{"a closed mesh", func(on bool) error {
			return h.SetAccess(firewall.Access{Closed: on, Allowed: []wire.MAC{m.ab.MAC}})
		}, true},
		{"a tc filter", func(on bool) error {
			filter := &netlink.U32{FilterAttrs: netlink.FilterAttrs{LinkIndex: m.bc.Index, Parent: netlink.HANDLE_MIN_INGRESS, Priority: 99, Protocol: unix.ETH_P_ALL}}
			if on {
				return other.FilterAdd(filter)
			}
			return other.FilterDel(filter)
		}, true},
		{"another eBPF program", func(on bool) error {
			if rival.Detach(); !on {
				return nil
			}
			h.Forwarding.fastPath.Detach()
			return rival.Attach(fastpath.Config{Ports: []int{m.bc.Index}, Prefix: netip.MustParsePrefix("192.0.2.0/24")})
		}, true},
	} {
		f := m.a.flows(m.c)[0]
		for _, on := range []bool{true, false} {
			rig.Must(t, c.set(on))
			_, err := h.Repair()
			rig.Must(t, err)
			before := stackForwards(t)
			if f.deliver(c.what); stackForwards(t) > before != (on && c.displaces) {
				t.Errorf("%s is there: %t; the obstacle is %v", c.what, on, h.Forwarding.SetFastPath(true))
			}
		}
	}
	f := m.a.flows(m.c)[0]
	rig.Must(t, h.Forwarding.SetBypass(rtnl.IPv4, Bypass{Transit: true}))
	f.send("by way of the daemon")
	m.b.readTun("by way of the daemon")
}

func TestProbesKeepOffTheFastPath(t *testing.T) {
	p := newRelayProbe(t)
	p.b.useFastPath()
	f := &p.b.host.Forwarding
	rig.Must(t, f.RouteProbes(p.bc.Index))
	ends, before := f.ProbeEnds(rtnl.IPv4), stackForwards(t)
	probe := testPacket(ends.Unrouted.String(), ends.Routed.String(), 8, func(b []byte) { copy(b[20:], "my probe") })
	if onAir := p.relay(wire.Envelope{To: p.ba.MAC, Type: wire.EtherIPv4, Payload: probe}); len(onAir) > 0 || stackForwards(t) != before+1 {
		t.Errorf("the network stack forwarded %d packets, and %x went on the air", stackForwards(t)-before, onAir)
	}
	p.b.readTun("my probe")
}
