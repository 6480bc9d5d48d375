package proto_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategy"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

const megabit = 1_000_000

var (
	switched = sim.Config{Air: sim.Air{Deaf: true}}
	// download fills a link of up to some Mbit/s, and stays within its queue from 500 kbit/s on.
	download = sim.ConnectionOptions{Window: 6}
)

// shaped returns nodes that have met along paths, each of whose links has the shape given for its path.
func shaped(t *testing.T, config sim.Config, shapes []sim.Shape, paths ...[]int) *sim.World {
	w := empty(t, slices.Max(slices.Concat(paths...))+1, config)
	for n, path := range paths {
		w.Link(path...)
		for i := 1; i < len(path); i++ {
			w.SetShape(path[i-1], path[i], shapes[n])
		}
	}
	w.Run(5 * time.Second)
	return w
}

func wantNoAlarm(t *testing.T, w *sim.World) {
	t.Helper()
	for _, event := range []output.Event{output.LinkFailures, output.Blames, output.FailedPaths} {
		if n := total(w, event); n > 0 {
			t.Errorf("%d of %v", n, event)
		}
	}
}

func wantSpeed(t *testing.T, got wire.Speed, want float64) {
	t.Helper()
	if ratio := got.BitsPerSecond() / want; ratio < 0.75 || ratio > 1.25 {
		t.Errorf("the speed is %.3g bit/s; want about %.3g", got.BitsPerSecond(), want)
	}
}

func TestThreeFastHopsBeatOneSlowOne(t *testing.T) {
	t.Parallel()
	pi := wifi
	pi.Driver = sim.Pi
	for name, config := range map[string]sim.Config{"modems": switched, "overheard": {}, "radios": wifi, "pis": pi} {
		t.Run(name, func(t *testing.T) {
			w := shaped(t, config, []sim.Shape{{BitRate: megabit / 2}, {BitRate: 10 * megabit}}, []int{0, 3}, short)
			c := w.Connect(0, 3, download)
			w.Run(10 * time.Second)
			wantPath(t, c.Up, short...)
			moves := total(w, output.RouteChanges)
			if w.Run(10 * time.Second); total(w, output.RouteChanges) > moves {
				t.Error("the route moves again")
			}
			slow, _ := w.Hosts[0].Neighbor(3)
			wantSpeed(t, slow.Speed, megabit/2)
		})
	}
}

func TestASlowLinkFarAwayIsLeftToo(t *testing.T) {
	fast := sim.Shape{BitRate: 10 * megabit}
	w := shaped(t, switched, []sim.Shape{fast, fast}, short, long)
	w.SetShape(2, 3, sim.Shape{BitRate: megabit / 2})
	c := w.Connect(0, 3, download)
	w.Run(8 * time.Second)
	wantPath(t, c.Up, long...)
}

func TestTheFasterOfTwoLinksToANeighbourIsTaken(t *testing.T) {
	for slow := range 2 {
		w := empty(t, 2, switched)
		for n := range 2 {
			a, b, shape := w.Hosts[0].Radio(n), w.Hosts[1].Radio(n), sim.Shape{BitRate: 8 * megabit}
			if sim.Join(a, b, 0); n == slow {
				shape.BitRate = megabit
			}
			a.Shape(b, shape)
			b.Shape(a, shape)
			w.Run(2 * time.Second)
		}
		c := w.Connect(0, 1, download)
		w.Run(6 * time.Second)
		before := c.Received()
		if w.Run(4 * time.Second); 8*(c.Received()-before)/4 < 6*megabit {
			t.Errorf("with link %d the slow one, %d bit/s arrive", slow, 8*(c.Received()-before)/4)
		}
	}
}

func TestAPortsSpeedCountsAtBothEndsWithoutTraffic(t *testing.T) {
	w := world(t, switched, []int{0, 3}, short)
	h := w.Hosts[3]
	sim.Join(w.Hosts[0].Radio(0), h.Radio(1), 0)
	w.Cut(0, 3)
	h.Do(func(now time.Time) { h.Node.SetSpeed(now, h.Radio(1).ID, wire.SpeedOf(2*megabit), true) })
	w.Run(30 * time.Second)
	flow := w.Flow(0, 3, sim.FlowOptions{Rate: 4})
	w.Run(time.Second)
	wantPath(t, flow, short...)
}

func TestALongDelayIsGoneRound(t *testing.T) {
	w := shaped(t, switched, []sim.Shape{{Delay: 300 * time.Millisecond}, {}}, []int{0, 3}, short)
	flow := w.Flow(0, 3, sim.FlowOptions{Rate: 4})
	w.Run(3 * time.Second)
	wantPath(t, flow, short...)
	if n, _ := w.Hosts[0].Neighbor(3); (n.Delay.Duration() - 600*time.Millisecond).Abs() > 30*time.Millisecond {
		t.Errorf("the delay is %v", n.Delay.Duration())
	}
}

func TestALightFlowSaysNothingOfSpeed(t *testing.T) {
	config := switched
	config.Reorder = 40 * time.Millisecond // as from hosts that are slow to answer
	w := world(t, config, line(3))
	w.Flow(0, 2, sim.FlowOptions{Rate: 50, Size: 500})
	w.Run(time.Minute)
	if n, _ := w.Hosts[0].Neighbor(1); n.Speed != 0 {
		t.Errorf("the link is taken to carry %.3g bit/s", n.Speed.BitsPerSecond())
	}
}

func TestALimitFollowsTheLinkAndIsForgottenInTheEnd(t *testing.T) {
	w := shaped(t, switched, []sim.Shape{{BitRate: 2 * megabit}}, line(2))
	c := w.Connect(0, 1, download)
	for _, rate := range []int{2 * megabit, megabit / 2, 4 * megabit} {
		w.SetShape(0, 1, sim.Shape{BitRate: rate})
		w.Run(15 * time.Second)
		n, _ := w.Hosts[0].Neighbor(1)
		wantSpeed(t, n.Speed, float64(rate))
	}
	c.Stop()
	w.Run(time.Hour)
	if n, _ := w.Hosts[0].Neighbor(1); n.Speed != 0 {
		t.Errorf("after an idle hour the limit is still %.3g bit/s", n.Speed.BitsPerSecond())
	}
}

func TestLoadSettlesAmongEqualLinks(t *testing.T) {
	t.Parallel()
	same := sim.Shape{BitRate: 2 * megabit}
	w := shaped(t, switched, []sim.Shape{same, same, same}, []int{0, 1, 4}, []int{0, 2, 4}, []int{0, 3, 4})
	w.Connect(0, 4, download)
	w.Connect(4, 0, download)
	w.Run(30 * time.Second)
	moves := total(w, output.RouteChanges)
	if w.Run(90 * time.Second); total(w, output.RouteChanges) > moves+2 {
		t.Errorf("after settling, routes move %d times", total(w, output.RouteChanges)-moves)
	}
}

func TestTrustComesBeforeSpeed(t *testing.T) {
	w := shaped(t, switched, []sim.Shape{{BitRate: 100 * megabit}, {BitRate: megabit / 4}}, short, long)
	w.Hosts[2].Conduct.Drop = 1
	c := w.Connect(0, 3, download)
	w.Run(20 * time.Second)
	before := c.Received()
	w.Run(20 * time.Second)
	if wantPath(t, c.Up, long...); 8*(c.Received()-before)/20 < megabit/8 {
		t.Errorf("%d bit/s arrive", 8*(c.Received()-before)/20)
	}
}

func TestAFalseClaimOfSpeedGainsLittle(t *testing.T) {
	w := shaped(t, switched, []sim.Shape{{BitRate: megabit / 2}, {BitRate: 10 * megabit}}, []int{0, 1, 3}, long)
	liar := w.Hosts[1]
	liar.Do(func(now time.Time) { liar.Node.SetSpeed(now, liar.Radio(0).ID, wire.SpeedOf(1e10), true) })
	c := w.Connect(0, 3, download)
	w.Run(10 * time.Second)
	wantPath(t, c.Up, long...)
}

func TestAFullQueueInAModemRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	for _, modem := range []sim.Shape{{BitRate: 2 * megabit, Queue: 300 * time.Millisecond}, {BitRate: megabit / 2, Queue: 2 * time.Second}} {
		for at := range 3 {
			t.Run(fmt.Sprint(modem.Queue, " at hop ", at), func(t *testing.T) {
				w := world(t, switched, short)
				w.SetShape(at, at+1, modem)
				c := w.Connect(0, 3, sim.ConnectionOptions{Window: 200})
				w.Run(time.Minute)
				if wantNoAlarm(t, w); 8*c.Received()/60 < modem.BitRate*7/10 {
					t.Errorf("%d bit/s arrive", 8*c.Received()/60)
				}
			})
		}
	}
}

func TestEveryStrategyCrossesASatelliteLink(t *testing.T) {
	for _, name := range []strategy.Name{"trusted", "reliable", "priced", "split"} {
		for at := range 3 {
			t.Run(fmt.Sprint(name, " at hop ", at), func(t *testing.T) {
				config := switched
				config.Settings = func(_ int, s *proto.Settings) { s.Default.Strategy = name }
				w := empty(t, 4, config)
				w.Link(short...)
				w.SetShape(at, at+1, sim.Shape{Delay: 300 * time.Millisecond})
				w.Run(5 * time.Second)
				flow, began := w.Flow(0, 3, sim.FlowOptions{Rate: 20}), w.Now()
				w.Run(30 * time.Second)
				wantShare(t, "over the satellite", flow.Delivered(began, w.Now().Add(-2*time.Second)), 1)
				wantNoAlarm(t, w)
			})
		}
	}
}

func TestADropperBeyondASatelliteLinkIsFound(t *testing.T) {
	w := shaped(t, switched, []sim.Shape{{}, {Delay: 300 * time.Millisecond}, {}, {}}, []int{0, 1}, []int{1, 2}, []int{2, 3, 6}, []int{2, 4, 5, 6})
	flow := w.Flow(0, 6, sim.FlowOptions{Rate: 20})
	w.Run(5 * time.Second)
	w.Hosts[3].Conduct.Drop = 1
	w.Run(6 * time.Second)
	wantPath(t, flow, 0, 1, 2, 4, 5, 6)
	wantBlames(t, w, [2]int{3, 6})
}

func TestASpellOfLossDoesNotLeaveAFlowOnASlowLink(t *testing.T) {
	w := shaped(t, switched, []sim.Shape{{BitRate: megabit / 2}, {BitRate: 10 * megabit}}, []int{0, 3}, short)
	c := w.Connect(0, 3, download)
	w.Run(10 * time.Second)
	c.Stop()
	flow := w.Flow(0, 3, sim.FlowOptions{Rate: 200, Size: 100})
	w.Run(time.Second)
	w.Hosts[1].Conduct = sim.Conduct{Drop: 0.2, Denies: true}
	for w.Hosts[0].Count(output.FailedPaths) == 0 && w.Elapsed() < time.Minute {
		w.Run(100 * time.Millisecond)
	}
	w.Hosts[1].Conduct = sim.Conduct{}
	w.Run(500 * time.Millisecond)
	wantPath(t, flow, 0, 3)
	w.Run(5 * time.Second)
	wantPath(t, flow, short...)
}
