package lab_test

import (
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/wire"
)

func TestALinkHasItsSpeed(t *testing.T) {
	for _, delay := range []time.Duration{0, 5 * time.Millisecond} {
		l := routed(t, lab.Config{Links: lab.Line(2), Offloads: true})
		must(t, l.SetShape(0, 1, lab.Shape{BitRate: 8e6, Delay: delay}))
		got, err := l.Node(1).Transfer(t.Context(), l.Node(0), l.Node(0).Numbered(), lab.TransferOptions{Bytes: 1 << 19})
		if must(t, err); got.Mbps() < 3 || got.Mbps() > 8 {
			t.Errorf("with a delay of %v, 8 Mbit/s carried %.1f", delay, got.Mbps())
		}
	}
}

func TestALinkHasItsDelayUntilItIsReshaped(t *testing.T) {
	const delay = 150 * time.Millisecond
	l := routed(t, lab.Config{Links: lab.Line(2)})
	for _, shape := range []lab.Shape{{Delay: delay}, {}} {
		must(t, l.SetShape(0, 1, shape))
		labtest.Await(t, patience, "a round trip of twice the delay", func() bool {
			began := time.Now()
			ping(t, l.Node(0).Host, l.Node(1).Numbered(), lab.PingOptions{Timeout: patience}, lab.Replied)
			took := time.Since(began)
			if took < 2*shape.Delay {
				t.Fatalf("a ping took %v over %+v", took, shape)
			}
			return took < 2*shape.Delay+delay/2
		})
	}
}

func TestOnlyOverheardFramesEscapeAShape(t *testing.T) {
	l := labtest.New(t, lab.Config{Links: lab.Line(3)})
	must(t, l.SetShape(0, 1, lab.Shape{Delay: 10 * time.Second}))
	expectShare(t, "addressed", l.Node(1), l.Node(0), frame(l.Node(0).MAC(), 2), 0)
	expectShare(t, "broadcast", l.Node(1), l.Node(0), frame(wire.Broadcast, 3), 0)
	expectShare(t, "overheard", l.Node(1), l.Node(0), frame(l.Node(2).MAC(), 2), 1)
}

func TestAnImpossibleShapeIsRefused(t *testing.T) {
	l := labtest.New(t, lab.Config{Links: lab.Line(3)})
	for _, shape := range []lab.Shape{{BitRate: 40}, {Delay: -1}, {Queue: time.Hour}} {
		if l.SetShape(0, 1, shape) == nil {
			t.Errorf("%+v was accepted", shape)
		}
	}
	if l.SetShape(0, 2, lab.Shape{BitRate: 1e6}) == nil {
		t.Error("a link that does not exist was shaped")
	}
}
