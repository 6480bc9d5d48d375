package ether

import (
	"errors"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/lab/need"
	"meshd/internal/wire"
)

func TestMain(m *testing.M) { need.Main(m) }

var stranger = wire.MAC{2, 0, 0, 0, 0, 9}

// cable is two sockets on a veth pair.
type cable struct {
	t        *testing.T
	node     *rig.Node
	a, b     rtnl.Link
	from, to *Socket
}

func newCable(t *testing.T) *cable {
	c := &cable{t: t, node: rig.Enter(t)}
	rig.KeepOrder(t)
	c.a, c.b = c.node.Join("a", c.node, "b")
	c.from, c.to = c.listen(c.a), c.listen(c.b)
	return c
}

func (c *cable) listen(link rtnl.Link) *Socket {
	s, err := Listen(link)
	rig.Must(c.t, err)
	c.t.Cleanup(func() { rig.Must(c.t, s.Close()) })
	return s
}

func (c *cable) frame(to wire.MAC, text string) wire.Envelope {
	return wire.Envelope{From: c.a.MAC, To: to, Type: wire.EtherMesh, Payload: []byte(text)}
}

func (c *cable) send(s *Socket, frames ...wire.Envelope) {
	c.t.Helper()
	if sent, err := s.Write(frames); sent != len(frames) || err != nil {
		c.t.Fatalf("sent %d of %d: %v, %+v", sent, len(frames), err, s.Losses())
	}
}

// received returns all that arrives ahead of a closing frame.
func (c *cable) received() (got []wire.Envelope) {
	c.t.Helper()
	c.send(c.from, c.frame(c.b.MAC, "end"))
	rig.Eventually(c.t, "the closing frame arrives", func() bool {
		frames, err := c.to.Read()
		rig.Must(c.t, err)
		for _, frame := range frames {
			if string(frame.Payload) == "end" {
				return true
			}
			frame.Payload = slices.Clone(frame.Payload)
			got = append(got, frame)
		}
		return false
	})
	return got
}

func TestSocketReceivesOnlyItsOwnFrames(t *testing.T) {
	c := newCable(t)
	rig.Must(t, c.node.Handle.SetPromiscOn(rtnl.Device(c.b.Index)))
	want := []wire.Envelope{c.frame(wire.Broadcast, "to all")}
	for i := range Batch + 10 {
		want = append(want, c.frame(c.b.MAC, string(rune('0'+i))))
	}
	ip := c.frame(c.b.MAC, "not a mesh frame")
	ip.Type = wire.EtherIPv4
	c.send(c.from, ip, c.frame(stranger, "for someone else"), c.frame(wire.MAC{1, 2, 3, 4, 5, 6}, "multicast"))
	c.send(c.to, c.frame(wire.Broadcast, "our own"))
	c.send(c.from, want...)
	if diff := cmp.Diff(want, c.received()); diff != "" {
		t.Error(diff)
	}
}

func TestSocketAllocatesNothing(t *testing.T) {
	c := newCable(t)
	frames, total := []wire.Envelope{c.frame(c.b.MAC, "x")}, 0
	allocs := testing.AllocsPerRun(50, func() {
		_, _ = c.from.Write(frames)
		for range 2 {
			got, _ := c.to.Read()
			total += len(got)
		}
	})
	if allocs > 0 || total == 0 {
		t.Errorf("%v allocations for each of %d frames", allocs, total)
	}
}

func TestSocketSurvivesAllButRemoval(t *testing.T) {
	c := newCable(t)
	small, huge := c.frame(c.b.MAC, "small"), c.frame(c.b.MAC, string(make([]byte, 2000)))
	if sent, err := c.from.Write([]wire.Envelope{small, huge, small}); sent != 2 || err != nil || len(c.received()) != 2 {
		t.Fatalf("around an oversized frame: sent %d, %v", sent, err)
	}
	c.node.SetUp(c.a, false)
	_, readErr := c.from.Read()
	if sent, err := c.from.Write([]wire.Envelope{small}); sent != 0 || err != nil || readErr != nil {
		t.Fatalf("while down: sent %d, %v, %v", sent, err, readErr)
	}
	c.node.SetUp(c.a, true)
	c.node.AwaitRunning(c.a)
	c.received()

	full := &netlink.Tbf{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: c.a.Index, Parent: netlink.HANDLE_ROOT}, Rate: 1000, Limit: 1, Buffer: 1 << 24}
	rig.Must(t, c.node.Handle.QdiscAdd(full))
	_, err := c.from.Write([]wire.Envelope{small})
	if want := (Losses{TooBig: 1, LinkDown: 1, QueueFull: 1}); err != nil || c.from.Losses() != want {
		t.Errorf("losses %+v, error %v; want %+v", c.from.Losses(), err, want)
	}

	rig.Must(t, c.node.Handle.LinkDel(rtnl.Device(c.a.Index)))
	_, readErr = c.to.Read()
	_, writeErr := c.from.Write([]wire.Envelope{small})
	_, listenErr := Listen(c.a)
	for _, err := range []error{readErr, writeErr, listenErr} {
		if !errors.Is(err, ErrGone) {
			t.Errorf("after removal: %v, want ErrGone", err)
		}
	}
}

func TestSocketCountsWhatOverflows(t *testing.T) {
	c := newCable(t)
	rig.Must(t, unix.SetsockoptInt(c.to.FD(), unix.SOL_SOCKET, unix.SO_RCVBUF, 4096))
	c.send(c.from, slices.Repeat([]wire.Envelope{c.frame(c.b.MAC, "x")}, 100)...)
	read := uint64(0)
	rig.Eventually(t, "every frame is read or counted", func() bool {
		frames, _ := c.to.Read()
		read += uint64(len(frames))
		return read+c.to.Dropped() == 100
	})
	if dropped := c.to.Dropped(); dropped == 0 || read+dropped != 100 {
		t.Errorf("read %d, dropped %d", read, dropped)
	}
}

func TestAdmission(t *testing.T) {
	c := newCable(t)
	through := func(mac wire.MAC, n int) int {
		c.from.mac = mac
		c.send(c.from, slices.Repeat([]wire.Envelope{c.frame(wire.Broadcast, "junk")}, n)...)
		c.from.mac = c.a.MAC
		return len(c.received())
	}
	lookalike := stranger
	lookalike[1]++
	rig.Must(t, c.to.Admit(Admission{Ignored: []wire.MAC{{6, 0, 0, 0, 0, 9}, stranger}}))
	if ignored, other := through(stranger, 10), through(lookalike, 10); ignored != 0 || other != 10 {
		t.Errorf("%d ignored frames and %d others came through; want 0 and 10", ignored, other)
	}

	rig.Must(t, c.to.Admit(Admission{Ignored: []wire.MAC{{6, 0, 0, 0, 0, 9}, stranger}, IgnoredOneIn: 10}))
	if sampled, other := through(stranger, 800), through(lookalike, 10); sampled < 30 || sampled > 140 || other != 10 {
		t.Errorf("%d of 800 ignored frames and %d of 10 others came through; want about 80 and all", sampled, other)
	}

	known := append(make([]wire.MAC, MaxListed-2), c.a.MAC, lookalike)
	rig.Must(t, c.to.Admit(Admission{Known: known, StrangersOneIn: 10}))
	if c.to.Admit(Admission{Known: known, Ignored: known}) == nil {
		t.Error("an overlong list was accepted")
	}
	if friends, others := through(lookalike, 100), through(stranger, 800); friends != 100 || others < 30 || others > 140 {
		t.Errorf("%d of 100 known frames and %d of 800 strangers' came through; want all and about 80", friends, others)
	}
}
