package lab_test

import (
	"math"
	"net"
	"testing"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/wire"
)

func frame(to wire.MAC, kind wire.Kind) wire.Envelope {
	return wire.Envelope{To: to, Type: wire.EtherMesh, Payload: []byte{wire.Version, byte(kind), 0, 4}}
}

func capture(t *testing.T, n *lab.Node) *lab.Capture {
	t.Helper()
	c, err := n.Radio().Capture()
	must(t, err)
	return c
}

// heard has one node send a frame many times, and returns how many reach another.
func heard(t *testing.T, from, at *lab.Node, f wire.Envelope, times int) int {
	t.Helper()
	const endMark = wire.EtherType(0x88b6)
	c := capture(t, at)
	defer c.Stop()
	for i := range times {
		must(t, from.Radio().Send(f))
		// The listener captures its own frames too, so one of those shows that it
		// has caught up. Doing so often keeps a small socket buffer from filling.
		if i%100 == 0 || i == times-1 {
			marks := len(c.Frames(endMark))
			must(t, at.Radio().Send(wire.Envelope{To: at.MAC(), Type: endMark}))
			labtest.Await(t, patience, "the end mark", func() bool { return len(c.Frames(endMark)) > marks })
		}
	}
	return len(c.Frames(f.Type))
}

// expectShare allows six standard deviations, and so none at 0 and 1.
func expectShare(t *testing.T, what string, from, at *lab.Node, f wire.Envelope, want float64) {
	t.Helper()
	times := 1000.0
	if want == 0 || want == 1 {
		times = 10
	}
	got := float64(heard(t, from, at, f, int(times))) / times
	if math.Abs(got-want) > 6*math.Sqrt(want*(1-want)/times) {
		t.Errorf("%s: %v of the frames reached %s, want %v", what, got, at.Name, want)
	}
}

func TestRangeAndOverhearing(t *testing.T) {
	for deaf, overheard := range map[bool]float64{false: 1, true: 0} {
		l := labtest.New(t, lab.Config{Links: lab.Line(4), Deaf: deaf})
		unicast, broadcast := frame(l.Node(2).MAC(), 2), frame(wire.Broadcast, 3)
		expectShare(t, "addressed", l.Node(1), l.Node(2), unicast, 1)
		expectShare(t, "overheard", l.Node(1), l.Node(0), unicast, overheard)
		expectShare(t, "broadcast", l.Node(1), l.Node(0), broadcast, 1)
		expectShare(t, "out of range", l.Node(1), l.Node(3), broadcast, 0)
	}
}

func TestLossHasADirectionAndUnicastIsRetried(t *testing.T) {
	l := labtest.New(t, lab.Config{Links: lab.Line(2), Tries: 3})
	a, b, broadcast := l.Node(0), l.Node(1), frame(wire.Broadcast, 3)
	must(t, l.SetLossFrom(0, 1, 0.7))
	expectShare(t, "broadcast", a, b, broadcast, 0.3)
	expectShare(t, "unicast", a, b, frame(b.MAC(), 2), 1-0.7*0.7*0.7)
	expectShare(t, "the other way", b, a, broadcast, 1)

	must(t, l.Cut(0, 1))
	expectShare(t, "cut", a, b, broadcast, 0)
	expectShare(t, "cut, the other way", b, a, broadcast, 0)
	must(t, l.Reconnect(0, 1))
	expectShare(t, "reconnected", a, b, broadcast, 0.3)
}

func TestSizeLimitIsSilent(t *testing.T) {
	l := routed(t, lab.Config{Links: lab.Line(3)})
	from, to := l.Node(0).Host, l.Node(2).IPv4()
	must(t, l.LimitSize(1, 2, 1028))
	ping(t, from, to, lab.PingOptions{Size: 1000}, lab.Replied)
	ping(t, from, to, lab.PingOptions{Size: 1001}, lab.TimedOut)
	must(t, l.LimitSize(1, 2, 0))
	ping(t, from, to, lab.PingOptions{Size: 1001}, lab.Replied)
}

func TestOffloads(t *testing.T) {
	for _, offloads := range []bool{false, true} {
		l := routed(t, lab.Config{Links: lab.Line(2), Offloads: offloads, MTU: 1400})
		_, err := l.Node(0).Transfer(t.Context(), l.Node(1), l.Node(1).IPv4(), lab.TransferOptions{Bytes: 1 << 20})
		must(t, err)
		data := sent(t, l.Node(0)).Data
		if mean := data.Bytes / data.Frames; (mean > 1414) != offloads {
			t.Errorf("with offloads %v, the mean frame has %d bytes", offloads, mean)
		}
	}
}

func TestReplugging(t *testing.T) {
	l := labtest.New(t, lab.Config{Links: lab.Line(2)})
	a, b, broadcast := l.Node(0), l.Node(1), frame(wire.Broadcast, 3)
	expectShare(t, "at first", a, b, broadcast, 1)

	must(t, a.Radio().Unplug())
	if a.Do(func() error { _, err := net.InterfaceByName("radio0"); return err }) == nil {
		t.Error("radio0 is still there")
	}
	must(t, l.SetLossFrom(0, 1, 0.5))

	must(t, a.Radio().Plug())
	expectShare(t, "from the new radio", a, b, broadcast, 0.5)
	if got := sent(t, a).Control.Frames; got != 1010 {
		t.Errorf("the two radios sent %d frames, want 1010", got)
	}
	expectShare(t, "to the new radio", b, a, frame(a.MAC(), 2), 1)
}

func TestTwoMedia(t *testing.T) {
	l := labtest.New(t, lab.Config{Links: lab.Path(0, 1)})
	second, err := l.AddMedium(lab.Config{Links: lab.Path(1, 2)})
	must(t, err)
	must(t, l.StaticRoutes())
	if radios := l.Node(1).Radios; len(radios) != 2 || radios[1].Name != "radio1" || radios[1].MAC == radios[0].MAC {
		t.Fatalf("node 1 has the radios %v", radios)
	}
	ping(t, l.Node(0).Host, l.Node(2).IPv6(), lab.PingOptions{}, lab.Replied)
	must(t, second.Cut(1, 2))
	ping(t, l.Node(0).Host, l.Node(2).IPv6(), lab.PingOptions{}, lab.TimedOut)
	ping(t, l.Node(0).Host, l.Node(1).IPv6(), lab.PingOptions{}, lab.Replied)
}

func sent(t *testing.T, n *lab.Node) lab.Sent {
	t.Helper()
	sent, err := n.Sent()
	must(t, err)
	return sent
}

func TestCountersTellControlFromData(t *testing.T) {
	l := routed(t, lab.Config{Links: lab.Line(2)})
	a, b := l.Node(0), l.Node(1)
	for _, kind := range []wire.Kind{wire.KindGreeting, wire.KindWatched, wire.KindData} {
		must(t, a.Radio().Send(frame(b.MAC(), kind)))
	}
	must(t, a.Radio().Send(wire.Envelope{To: b.MAC(), Type: 0x88b6}))
	ping(t, a.Host, b.IPv4(), lab.PingOptions{}, lab.Replied)
	got := sent(t, a)
	control, data := lab.Count{Frames: 2, Bytes: 2 * 18}, lab.Count{Frames: 2, Bytes: 18 + 98}
	if got.Control != control || got.Data != data || got.Total.Frames < 5 {
		t.Errorf("sent %+v, want control %+v, data %+v and at least one more", got, control, data)
	}
}
