package ether

import (
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/songgao/water"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rawfd"
	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

var (
	keepAll  = []bpf.Instruction{bpf.RetConstant{Val: 1 << 20}}
	keepMesh = []bpf.Instruction{
		bpf.LoadAbsolute{Off: 12, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(wire.EtherMesh), SkipTrue: 1},
		bpf.RetConstant{Val: 1 << 20},
		bpf.RetConstant{Val: 0},
	}
)

// capture reads until done accepts a frame, and returns that frame.
func capture(t *testing.T, tap *Tap, done func(Capture) bool) (found Capture) {
	t.Helper()
	rig.Eventually(t, "the tap captures the frame", func() bool {
		captures, err := tap.Read()
		rig.Must(t, err)
		i := slices.IndexFunc(captures, done)
		if i >= 0 {
			found = captures[i]
		}
		return i >= 0
	})
	return found
}

func first(Capture) bool { return true }

func TestTapOverhearsPausesAndResumes(t *testing.T) {
	c := newCable(t)
	expectPromiscuity := func(want int) {
		t.Helper()
		link, err := c.node.Handle.LinkByIndex(c.b.Index)
		if err != nil || link.Attrs().Promisc != want {
			t.Fatalf("promiscuity is not %d: %+v, %v", want, link, err)
		}
	}
	hooked := func() bool {
		sockets, err := os.ReadFile("/proc/thread-self/net/ptype")
		rig.Must(t, err)
		return strings.Contains(string(sockets), "ALL  b ")
	}
	tap, err := OpenTap(c.b.Index, true)
	rig.Must(t, err)
	expect := func(s *Socket, to wire.MAC, want Direction) {
		t.Helper()
		c.send(s, c.frame(to, "heard"))
		if got := capture(t, tap, first); got.Direction != want || string(got.Data[headerLen:]) != "heard" {
			t.Fatalf("captured %q going %d, want %d", got.Data, got.Direction, want)
		}
	}
	c.received() // not captured: there is no filter yet
	rig.Must(t, tap.SetFilter(keepMesh))
	if tap.SetFilter(keepMesh[:2]) == nil || tap.SetFilter(nil) == nil || !hooked() {
		t.Fatal("a broken filter was accepted, or the tap is not hooked")
	}
	expect(c.from, stranger, ToOtherHost)
	expect(c.from, wire.Broadcast, ToAll)
	expect(c.to, c.a.MAC, Outgoing)

	rig.Must(t, tap.Pause())
	rig.Eventually(t, "the tap leaves the packet path", func() bool { return !hooked() })
	expectPromiscuity(1)
	c.received()
	rig.Must(t, tap.Resume())
	expect(c.from, c.b.MAC, ToUs)

	rig.Must(t, tap.Close())
	expectPromiscuity(0)
}

func TestTapKeepsItsDropCountAndNoticesRemoval(t *testing.T) {
	c := newCable(t)
	tap, err := OpenTap(c.b.Index, false)
	rig.Must(t, err)
	defer tap.Close()
	rig.Must(t, tap.SetFilter(keepMesh))
	rig.Must(t, unix.SetsockoptInt(tap.FD(), unix.SOL_SOCKET, unix.SO_RCVBUF, 4096))
	c.send(c.from, slices.Repeat([]wire.Envelope{c.frame(c.b.MAC, "x")}, 100)...)
	c.received()
	if allocs := testing.AllocsPerRun(3, func() { _, _ = tap.Read() }); allocs > 0 {
		t.Errorf("%v allocations for each Read", allocs)
	}
	rig.Must(t, tap.Pause())
	if tap.Dropped() < 50 {
		t.Errorf("%d frames dropped; want most of 100", tap.Dropped())
	}
	rig.Must(t, c.node.Handle.LinkDel(rtnl.Device(c.b.Index)))
	if err := tap.Resume(); !errors.Is(err, ErrGone) {
		t.Errorf("Resume: %v, want ErrGone", err)
	}
}

func TestTapCapturesWholeSuperPackets(t *testing.T) {
	here, there := rig.Enter(t), rig.New(t)
	near, far := here.Join("a", there, "b")
	here.Address(near, "192.0.2.1/24")
	there.Address(far, "192.0.2.2/24")
	tap, err := OpenTap(near.Index, false)
	rig.Must(t, err)
	defer tap.Close()
	rig.Must(t, tap.SetFilter(keepAll))

	var server net.Listener
	there.Do(func() { server, err = net.Listen("tcp", "192.0.2.2:9") })
	rig.Must(t, err)
	defer server.Close()
	client, err := net.DialTimeout("tcp", "192.0.2.2:9", rig.Patience)
	rig.Must(t, err)
	defer client.Close()
	_, err = io.WriteString(client, strings.Repeat("x", 10000))
	rig.Must(t, err)
	got := capture(t, tap, func(c Capture) bool { return len(c.Data) > 2*near.MTU })
	if ipLen := int(got.Data[16])<<8 | int(got.Data[17]); got.Truncated || len(got.Data) != headerLen+ipLen {
		t.Errorf("captured %d bytes of a packet of %d", len(got.Data), ipLen)
	}
}

// A TUN device with a monitor's link type stands in for the radio.
func TestTapOnARadiotapInterface(t *testing.T) {
	node := rig.Enter(t)
	device, err := water.New(water.Config{DeviceType: water.TUN, PlatformSpecificParams: water.PlatformSpecificParams{Name: "mon0"}})
	rig.Must(t, err)
	fd, err := rawfd.Detach(device.ReadWriteCloser.(rawfd.File))
	rig.Must(t, err)
	defer unix.Close(fd)
	rig.Must(t, unix.IoctlSetInt(fd, unix.TUNSETLINK, unix.ARPHRD_IEEE80211_RADIOTAP))
	monitor := node.Named("mon0")
	node.SetUp(monitor, true)
	tap, err := OpenTap(monitor.Index, false)
	rig.Must(t, err)
	defer tap.Close()
	rig.Must(t, tap.SetFilter(keepAll))

	frame := []byte("\x40 a TUN insists on an IP version, but the tap looks at nothing")
	_, err = unix.Write(fd, frame)
	rig.Must(t, err)
	capture(t, tap, func(c Capture) bool { return slices.Equal(c.Data, frame) })
}
