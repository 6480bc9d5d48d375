package proto_test

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"testing"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// drift is nodes on a square, of which the closest pairs are linked.
type drift struct {
	*sim.World
	places [][2]float64
	links  [][2]int
	degree int // the mean number of a node's links
}

func newDrift(t testing.TB, nodes, degree int) *drift {
	d := &drift{World: empty(t, nodes, sim.Config{Seed: 1, Air: sim.Air{Deaf: true}}), degree: degree}
	for range nodes {
		d.places = append(d.places, [2]float64{1000 * d.Rand().Float64(), 1000 * d.Rand().Float64()})
	}
	d.move(0)
	return d
}

// move takes each node a step in some direction, and links the closest pairs afresh.
func (d *drift) move(step float64) {
	var pairs [][2]int
	for a := range d.places {
		sin, cos := math.Sincos(2 * math.Pi * d.Rand().Float64())
		d.places[a][0], d.places[a][1] = d.places[a][0]+step*cos, d.places[a][1]+step*sin
		for b := range a {
			pairs = append(pairs, [2]int{a, b})
		}
	}
	apart := func(p [2]int) float64 {
		a, b := d.places[p[0]], d.places[p[1]]
		return math.Hypot(a[0]-b[0], a[1]-b[1])
	}
	slices.SortFunc(pairs, func(p, q [2]int) int { return cmp.Compare(apart(p), apart(q)) })
	for _, l := range d.links {
		d.Cut(l[0], l[1])
	}
	d.links = pairs[:d.degree*len(d.places)/2]
	for _, l := range d.links {
		d.Link(l[0], l[1])
	}
}

// converse has that many connected pairs exchange one datagram within a period. It returns how many were answered within a second.
func (d *drift) converse(pairs int, period time.Duration) (answered int) {
	island := make([]int, len(d.places))
	for i := range island {
		island[i] = i
	}
	for range island {
		for _, l := range d.links {
			lower := min(island[l[0]], island[l[1]])
			island[l[0]], island[l[1]] = lower, lower
		}
	}
	one := sim.FlowOptions{Count: 1, Size: 16}
	for asked := 0; asked < pairs; {
		from, to := d.Rand().IntN(len(island)), d.Rand().IntN(len(island))
		if from == to || island[from] != island[to] || slices.Contains(d.links, [2]int{max(from, to), min(from, to)}) {
			continue
		}
		asked++
		began := d.Now()
		d.Flow(from, to, one).OnArrival = func() {
			d.Flow(to, from, one).OnArrival = func() {
				if d.Now().Sub(began) <= time.Second {
					answered++
				}
			}
		}
		d.Run(period / time.Duration(pairs))
	}
	d.Run(1500 * time.Millisecond)
	return answered
}

func TestManyShortConversationsAmongNodesThatMoveNeedFewFloods(t *testing.T) {
	const nodes, moves, pairs = 50, 2, 200
	d := newDrift(t, nodes, 6)
	d.Run(30 * time.Second)
	bytes := 0
	d.Trace = func(_ *sim.Host, frame wire.Envelope) {
		bytes += sim.Tally{}.With(frame).Bytes
	}
	began, answered := d.Elapsed(), 0
	for range moves {
		d.move(50)
		d.Run(15 * time.Second)
		answered += d.converse(pairs, 2*time.Second)
	}
	share, rate := float64(answered)/(moves*pairs), float64(bytes)/(d.Elapsed()-began).Seconds()/nodes
	t.Logf("%.1f%% answered, %.0f bytes a second for each node, %d floods", 100*share, rate, total(d.World, output.Floods))
	if wantShare(t, "of the conversations", share, 0.995); rate > 2000 {
		t.Errorf("each node sends %.0f bytes a second", rate)
	}
}

// Every node begins a conversation with another each minute.
func BenchmarkShortConversations(b *testing.B) {
	for _, nodes := range []int{250, 500, 1000} {
		b.Run(strconv.Itoa(nodes), func(b *testing.B) { shortConversations(b, nodes) })
	}
}

func shortConversations(b *testing.B, nodes int) {
	for b.Loop() {
		d := newDrift(b, nodes, 8) // with six, one pair in twenty of 1,000 nodes is over wire.MaxHops apart
		d.Run(time.Minute)
		bytes, floods := 0, total(d.World, output.Floods)
		d.Trace = func(_ *sim.Host, frame wire.Envelope) { bytes += sim.Tally{}.With(frame).Bytes }
		b.ReportMetric(100*float64(d.converse(nodes, time.Minute))/float64(nodes), "%answered")
		b.ReportMetric(float64(bytes)/60/float64(nodes), "B/s/node")
		b.ReportMetric(float64(total(d.World, output.Floods)-floods), "floods")
	}
}

// mapped returns the ring, once every node has the map.
func mapped(t *testing.T, config sim.Config) *sim.World {
	w := world(t, config, short, long)
	w.Run(10 * time.Second)
	return w
}

func TestAShortConversationTakesOneGuessAndNoFlood(t *testing.T) {
	w := mapped(t, sim.Config{})
	for _, ends := range [][2]int{{0, 3}, {3, 0}} {
		wantShare(t, "of a few packets", w.Flow(ends[0], ends[1], sim.FlowOptions{Count: 5}).Watch(time.Second), 1)
	}
	w.Run(10 * time.Second)
	if guesses, others := total(w, output.Guesses), total(w, output.Floods)+total(w, output.Fetches); guesses != 1 || others > 0 {
		t.Errorf("it took %d guesses, and %d floods or fetches", guesses, others)
	}
}

func TestAConversationThatLastsGetsItsSpares(t *testing.T) {
	w := mapped(t, sim.Config{})
	flow := w.Flow(0, 3, sim.FlowOptions{})
	w.Run(5 * time.Second)
	wantPath(t, flow, short...)
	floods := total(w, output.Floods)
	w.Cut(1, 2)
	wantWithin(t, "failing over", flow.Outage(5*time.Second), 400*time.Millisecond)
	if more := total(w, output.Floods) - floods; floods != 1 || more > 0 {
		t.Errorf("it took %d floods before the cut, and %d after", floods, more)
	}
}

func TestAGuessOverADeadLinkGivesWayToAFlood(t *testing.T) {
	w := mapped(t, sim.Config{})
	w.Cut(1, 2)
	flow := w.Flow(0, 3, sim.FlowOptions{})
	wantWithin(t, "the first delivery", flow.Outage(5*time.Second), 500*time.Millisecond)
	if flow.Datagrams[0].Arrived.IsZero() || total(w, output.Guesses) == 0 {
		t.Errorf("the first packet arrived at %v, after %d guesses", flow.Datagrams[0].Arrived, total(w, output.Guesses))
	}
}

func TestAGuessThroughADropperIsLeft(t *testing.T) {
	withAndWithoutOverhearing(t, func(t *testing.T, config sim.Config) {
		w := mapped(t, config)
		w.Hosts[2].Conduct.Drop = 1
		flow := w.Flow(0, 3, sim.FlowOptions{})
		wantWithin(t, "the first delivery", flow.Outage(10*time.Second), 2*time.Second)
		wantPath(t, flow, long...)
	})
}

func TestAForgedMapMovesNoTrafficAndIsPutRight(t *testing.T) {
	w := mapped(t, sim.Config{})
	flow, rogue := w.Flow(0, 3, sim.FlowOptions{}), w.Rogue(rogueMAC, 0)
	w.Run(3 * time.Second)
	forged := new(wire.News)
	for _, h := range w.Hosts { // each has a link only to the rogue
		links := []wire.LinkTo{{ID: rogue.Key.ID().Short(), Cost: wire.OneHop}}
		forged.Lists = append(forged.Lists, wire.LinkList{Node: h.ID().Short(), Serial: 30000, Links: links})
	}
	rogue.Say(forged)
	wantWithin(t, "a new conversation", w.Flow(4, 2, sim.FlowOptions{Count: 1}).Outage(5*time.Second), 500*time.Millisecond)
	wantShare(t, "of a flow", flow.Watch(20*time.Second), 1)
	wantPath(t, flow, short...)
	floods := total(w, output.Floods)
	if wantShare(t, "later", w.Flow(5, 1, sim.FlowOptions{Count: 1}).Watch(time.Second), 1); total(w, output.Floods) > floods {
		t.Error("a new conversation still takes a flood")
	}
}
