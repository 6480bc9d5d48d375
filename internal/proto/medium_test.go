package proto_test

import (
	"testing"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/sim"
)

// cabledRing returns the ring on cables, with a flow across it. With a radio, node 0 is also in a dense neighbourhood on the air.
func cabledRing(t *testing.T, radio bool) (*sim.World, *sim.Flow) {
	const onAir = 6
	w := empty(t, 7+onAir, sim.Config{})
	w.Link(short...)
	w.Link(long...)
	if h := w.Hosts[0]; radio {
		h.Radio(1).Wireless = true
		h.Do(func(now time.Time) { h.Node.AddInterface(now, h.Radio(1).Interface) })
	}
	for n := 7; radio && n < len(w.Hosts); n++ {
		sim.Join(w.Hosts[0].Radio(1), w.Hosts[n].Radio(0), 0)
	}
	w.Run(2 * time.Second)

	flow := w.Flow(0, 3, sim.FlowOptions{})
	w.Run(10 * time.Second)
	return w, flow
}

func TestARadioDoesNotChangeHowCablesBehave(t *testing.T) {
	type figures struct{ spareChecks, receipts int }
	measure := func(radio bool) figures {
		w, flow := cabledRing(t, radio)
		wantPath(t, flow, short...)
		return figures{w.Hosts[0].Count(output.Fetches), w.Hosts[0].Count(output.Receipts)}
	}
	if without, with := measure(false), measure(true); with != without || with.spareChecks == 0 {
		t.Errorf("a flow over cables has %+v, and with a radio beside them %+v", without, with)
	}
}
