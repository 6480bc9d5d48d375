package proto_test

import (
	"testing"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// onEachDriver runs a test on radios with each driver. The test may change its copy of the model.
func onEachDriver(t *testing.T, test func(*testing.T, sim.Config)) {
	for name, driver := range map[string]*sim.Driver{"ideal": sim.Ideal, "pi": sim.Pi, "none": sim.Silent, "rtw88": sim.RTW88, "mt76": sim.MT76} {
		t.Run(name, func(t *testing.T) {
			config := wifi
			config.Driver = new(*driver)
			test(t, config)
		})
	}
}

func TestASlowFlowLosesNothingToInterferenceOnAnyDriver(t *testing.T) {
	onEachDriver(t, func(t *testing.T, config sim.Config) {
		w := world(t, config, line(3))
		flow := w.Flow(0, 2, sim.FlowOptions{Rate: 4})
		w.Run(6*time.Second - 10*time.Millisecond) // a node that has just started cannot say what it missed
		began := w.Now()
		for range 10 {
			w.Cut(1, 2) // over one packet
			w.Run(50 * time.Millisecond)
			w.Link(1, 2)
			w.Run(3*time.Second - 50*time.Millisecond)
		}
		if wantShare(t, "across ten bursts", flow.Delivered(began, w.Now().Add(-2*time.Second)), 1); flow.Duplicates > 0 {
			t.Errorf("%d packets arrived twice", flow.Duplicates)
		}
	})
}

func TestASlowFlowLosesNothingToABreakOnAnyDriver(t *testing.T) {
	onEachDriver(t, func(t *testing.T, config sim.Config) {
		w, flow := ring(t, config, sim.FlowOptions{Rate: 4})
		began := w.Now()
		w.Cut(0, 1) // a relay that has no other way loses what it holds, on any driver
		w.Run(8 * time.Second)
		if config.Driver.Flattery > 0 { // what it has acknowledged is not sent again, until probes find the link dead
			began = began.Add(1500 * time.Millisecond)
		}
		wantShare(t, "across the break", flow.Delivered(began, w.Now().Add(-time.Second)), 1)
		if wantPath(t, flow, long...); flow.Duplicates > 4 {
			t.Errorf("%d packets arrived twice", flow.Duplicates)
		}
	})
}

func TestAFastFlowLeavesABreakWithinASecondOnAnyDriver(t *testing.T) {
	onEachDriver(t, func(t *testing.T, config sim.Config) {
		w, flow := ring(t, config, sim.FlowOptions{Size: 50})
		w.Cut(1, 2)
		wantWithin(t, "leaving it", flow.Outage(10*time.Second), time.Second)
	})
}

// The source that judges sends little. Others fill the relay's queue.
func TestAnOverloadedRelayIsNotConvictedOnAnyDriver(t *testing.T) {
	t.Parallel()
	const relay, ends = 0, 4
	onEachDriver(t, func(t *testing.T, config sim.Config) {
		for config.Seed = range 5 {
			w := empty(t, 1+2*ends, config)
			for end := 1; end <= 2*ends; end++ {
				w.Link(relay, end)
			}
			w.Run(5 * time.Second)
			var flows []*sim.Flow
			for end := 1; end <= ends; end++ {
				flows = append(flows, w.Flow(1, ends+end, sim.FlowOptions{Rate: 10, Size: 1000}))
				if end > 1 {
					w.Flow(end, ends+end, sim.FlowOptions{Rate: 190, Size: 1000})
				}
			}
			began := w.Now()
			w.Run(12 * time.Second)
			if share := flows[0].Delivered(began, w.Now()); share > 0.9 {
				t.Errorf("seed %d: the relay is not overloaded, and delivers %.2f", config.Seed, share)
			}
			if n := total(w, output.Convictions); n > 0 {
				t.Errorf("seed %d: %d convictions", config.Seed, n)
			}
		}
	})
}

func TestTheWholeInterfacesFiguresAreNotHeldAgainstOneLink(t *testing.T) {
	config := wifi
	config.Driver, config.Signal = sim.Pi, func(from, _ int) int { return -50 - 15*from }
	w := world(t, config, []int{1, 0, 2})
	w.SetLoss(0, 2, 0.8)
	w.Flow(0, 1, sim.FlowOptions{Rate: 4})
	w.Flow(0, 2, sim.FlowOptions{Rate: 40, Size: 100}) // larger ones would fill the queue that both links share
	w.Run(30 * time.Second)
	if n, _ := w.Hosts[0].Neighbor(1); n.Quality < 0.99 || n.Signal != 0 {
		t.Errorf("the clean link has a quality of %.2f, and a signal of %d dBm", n.Quality, n.Signal)
	}
}

func TestAMonitorThatGoesAwayIsNoLongerReliedOn(t *testing.T) {
	config := wifi
	config.Driver = new(*sim.Ideal)
	w, flow := ring(t, config, sim.FlowOptions{Rate: 20})
	w.Cut(1, 2) // for long enough that the driver proves itself
	w.Run(170 * time.Millisecond)
	w.Link(1, 2)
	w.Run(5 * time.Second)
	probes := func() (count int) {
		w.Trace = func(h *sim.Host, frame wire.Envelope) {
			if purpose := w.Purpose(frame); h.Index == 1 && (purpose == "probe" || purpose == "manifest") {
				count++
			}
		}
		w.Run(5 * time.Second)
		return count
	}
	before := probes()
	*config.Driver = *sim.Silent
	w.Run(20 * time.Second)
	if n, _ := w.Hosts[1].Neighbor(2); n.Overhearing {
		t.Error("overhearing is still thought to work")
	}
	if after := probes(); after < 2*before+5 {
		t.Errorf("%d probes with the monitor, and %d without", before, after)
	}
	w.Cut(1, 2)
	wantWithin(t, "leaving a break", flow.Outage(10*time.Second), time.Second)
	if n := total(w, output.Convictions); n > 0 {
		t.Errorf("%d convictions", n)
	}
}
