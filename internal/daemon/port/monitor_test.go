package port

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"golang.org/x/net/bpf"

	"meshd/internal/kernel/ether"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/lab/labtest"
	"meshd/internal/proto"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
	"meshd/internal/wire/sample"
)

// blankPacket returns an IPv4 packet of an experimental protocol, with no checksum.
func blankPacket(from, to netip.Addr) []byte {
	return slices.Concat([]byte{0x45, 0, 0, 60, 0, 0, 0, 0, 64, 253, 0, 0}, from.AsSlice(), to.AsSlice(), make([]byte, 40))
}

func TestAnAggregateIsCapturedWhole(t *testing.T) {
	instructions := sample.Filter(monitorPrologue(), sample.Policy{
		Prefix4: netip.MustParsePrefix("10.77.0.0/16"), Prefix6: netip.MustParsePrefix("fd77::/48"),
	})
	filter, err := bpf.NewVM(instructions)
	labtest.Must(t, err)
	const qosAt = 8 + 24
	headers := slices.Concat([]byte{0, 0, 8, 0, 0, 0, 0, 0}, []byte{0x88, 0, 0, 0}, friend[:], flooder[:], newcomer[:], make([]byte, 4))
	packetTo := func(dst string) []byte {
		return slices.Concat([]byte{0xaa, 0xaa, 3, 0, 0, 0, 8, 0}, blankPacket(netip.MustParseAddr("10.77.0.1"), netip.MustParseAddr(dst)))
	}
	inside, outside := packetTo("10.77.0.2"), packetTo("192.0.2.1")
	aggregate := slices.Concat(headers, friend[:], flooder[:], []byte{0, byte(len(outside))}, outside)
	aggregate[qosAt] = 0x80
	for _, c := range []struct {
		what     string
		frame    []byte
		min, max int
	}{
		{"a packet to the mesh", slices.Concat(headers, inside), sample.SnapLength, sample.SnapLength},
		{"a packet to elsewhere", slices.Concat(headers, outside), 0, 0},
		{"an aggregate that starts with one to elsewhere", aggregate, 11454, 1 << 16},
	} {
		if kept, err := filter.Run(c.frame); kept < c.min || kept > c.max || err != nil {
			t.Errorf("of %s, the filter keeps %d bytes, %v", c.what, kept, err)
		}
	}
}

// observer counts what a port shows the node.
type observer struct {
	Node
	seen map[proto.Direction]int
	sent int // reports of the node's own frames
}

func (o *observer) Observe(_ time.Time, _ output.InterfaceID, d proto.Direction, _ wire.Envelope) {
	o.seen[d]++
}

func (o *observer) Status(time.Time, output.InterfaceID, wire.Envelope, bool) { o.sent++ }

func TestCapturesReachTheNodeWithoutAllocating(t *testing.T) {
	node := &observer{seen: map[proto.Direction]int{}}
	env, link := &Env{Node: node, Clock: clock.New(time.Unix(1, 0))}, netInterface{rtnl.Link{MAC: friend}}
	p := &Port{env: env, link: link, wireless: &wireless{env: env, link: link}}
	onAir := func(radiotap []byte, from wire.MAC) ether.Capture {
		return ether.Capture{Data: slices.Concat(radiotap, []byte{0x88, 0, 0, 0}, newcomer[:], from[:], from[:], make([]byte, 4),
			[]byte{0xaa, 0xaa, 3, 0, 0, 0, 8, 0}, make([]byte, 20))}
	}
	foreign := onAir([]byte{0, 0, 8, 0, 0, 0, 0, 0}, flooder)
	own := onAir([]byte{0, 0, 10, 0, 0, 0x80, 0, 0, 0, 0}, friend) // the TX flags mark a frame that this radio sent
	frame := make([]byte, 60)
	const runs = 10
	if allocs := testing.AllocsPerRun(runs-1, func() {
		p.wireless.observeAir(foreign)
		p.wireless.observeAir(own)
		p.observeEthernet(ether.Capture{Data: frame, Direction: ether.ToUs})
		p.observeEthernet(ether.Capture{Data: frame, Direction: ether.ToOtherHost}) // on Wi-Fi only the monitor overhears
	}); allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
	if node.seen[proto.Overheard] != runs || node.seen[proto.Incoming] != runs || node.sent != runs {
		t.Errorf("the node saw %v, and %d frames of its own; want %d of each", node.seen, node.sent, runs)
	}
}
