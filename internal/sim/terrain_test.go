package sim

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"meshd/internal/wire"
)

func TestSurveyAgreesWithComparingEveryPair(t *testing.T) {
	field, r := Field{Side: 900, MaxSpeed: 30, Pause: time.Second}, rand.New(rand.NewPCG(1, 2))
	terrain, w := &Terrain{Nodes: 60, Range: 200}, New(0, Config{})
	var radios []*Radio
	for n := range 30 {
		terrain.Tracks = append(terrain.Tracks, field.Waypoints(r, time.Minute), field.Walk(r, time.Minute))
		radios = append(radios, w.Station(wire.MAC{2, byte(n)}, nil), w.Station(wire.MAC{4, byte(n)}, nil))
	}
	terrain.Follow(w, radios)
	for range 12 {
		w.Run(5 * time.Second)
		for a, track := range terrain.Tracks {
			here := track.position(w.Elapsed())
			if min(here.x, here.y) < 0 || max(here.x, here.y) > field.Side {
				t.Fatalf("node %d has left the field, for %v", a, here)
			}
			if moved := here.distance(track.position(w.Elapsed() - time.Second)); moved > field.MaxSpeed+1e-6 {
				t.Fatalf("node %d moved %v m in a second", a, moved)
			}
			for b, other := range terrain.Tracks {
				want := a != b && here.distance(other.position(w.Elapsed())) <= terrain.Range
				linked := slices.ContainsFunc(radios[a].reaches, func(r reach) bool { return r.to == radios[b] })
				if linked != want || slices.Contains(terrain.near[a], b) != want {
					t.Fatalf("at %v nodes %d and %d: in range %v, linked %v", w.Elapsed(), a, b, want, linked)
				}
			}
		}
	}
}

func TestDriverReportsSignalAndFailuresOnlyIfAsked(t *testing.T) {
	for _, reports := range []bool{false, true} {
		terrain := &Terrain{Nodes: 2, Range: 250, Tracks: []Track{{{}}, {{X: 25}}}}
		air, wantSignal := Air{Driver: Silent, Signal: terrain.Signal}, 0
		if reports {
			air.Driver, wantSignal = Ideal, -60 // a tenth of the range is 20 dB
		}
		w := New(2, Config{Air: air})
		terrain.Follow(w, []*Radio{w.Hosts[0].Radio(0), w.Hosts[1].Radio(0)})
		w.Run(3 * time.Second)
		if n, ok := w.Hosts[0].Neighbor(1); !ok || n.Signal != wantSignal {
			t.Errorf("reports %v: linked %v, with a signal of %d dBm", reports, ok, n.Signal)
		}
		probed := false
		w.Trace = func(h *Host, frame wire.Envelope) { probed = probed || h == w.Hosts[0] && w.Purpose(frame) == "probe" }
		for _, acknowledged := range []bool{true, false} {
			w.Hosts[0].Radio(0).Status(wire.Envelope{To: w.Hosts[1].Radio(0).MAC}, acknowledged)
		}
		if w.Run(400 * time.Millisecond); probed != reports {
			t.Errorf("reports %v: a failed frame led to a probe: %v", reports, probed)
		}
	}
}
