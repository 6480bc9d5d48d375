package join

import (
	"math/rand/v2"
	"slices"
	"time"

	"meshd/internal/kernel/wifi"
	"meshd/internal/wire"
)

var village = wifi.Network{Name: "village", Mode: wifi.ModeAdHoc, Channel: 1}

// node is a radio in virtual time. One without a machine was joined by hand, and never moves.
type node struct {
	*machine
	inRange []*node
	// pi refuses HT, hears cells only when it scans, and founds one under a BSSID of its own.
	pi bool
	// takes says which joins the driver honours. Others it accepts, and never completes.
	takes func(wifi.JoinOptions) bool

	ready bool
	cell  wire.MAC
	heard map[wire.MAC]time.Time
	due   time.Time
	count map[verb]int
	last  wifi.JoinOptions
}

type air struct {
	now    time.Time
	random *rand.Rand
	nodes  []*node
}

func newAir(seed uint64) *air {
	return &air{now: time.Unix(1e9, 0), random: rand.New(rand.NewPCG(seed, 0))}
}

// add starts a node that is in range of the given ones.
func (a *air) add(inRange ...*node) *node {
	n := &node{machine: newMachine(village), heard: map[wire.MAC]time.Time{}, count: map[verb]int{}}
	a.nodes = append(a.nodes, n)
	for _, other := range inRange {
		link(n, other)
	}
	return n
}

func link(a, b *node) { a.inRange, b.inRange = append(a.inRange, b), append(b.inRange, a) }

// run wakes each machine at its deadline, and as the daemon's survey does.
func (a *air) run(d time.Duration) {
	const tick, surveyPeriod = 250 * time.Millisecond, 30 * time.Second
	for end := a.now.Add(d); a.now.Before(end); a.now = a.now.Add(tick) {
		for _, n := range a.nodes {
			if n.machine == nil || a.now.Before(n.due) {
				continue
			}
			o, deadline := n.step(a.now, n.sight(a.now))
			if n.due = a.now.Add(surveyPeriod); !deadline.IsZero() && deadline.Before(n.due) {
				n.due = deadline
			}
			a.carryOut(n, o)
		}
	}
}

func (n *node) sight(now time.Time) sight {
	s := sight{ready: n.ready, joined: n.cell != wire.MAC{}, cell: n.cell}
	s.alone = !s.joined || !slices.ContainsFunc(n.inRange, func(other *node) bool { return other.cell == n.cell })
	if s.joined && !n.pi {
		n.hear(now)
	}
	for cell, at := range n.heard {
		s.heard = append(s.heard, wifi.Cell{Network: village, BSSID: cell, Age: now.Sub(at)})
	}
	return s
}

func (n *node) hear(now time.Time) {
	for _, other := range n.inRange {
		if other.cell != (wire.MAC{}) {
			n.heard[other.cell] = now
		}
	}
}

func (a *air) carryOut(n *node, o order) {
	n.count[o.verb]++
	switch o.verb {
	case prepare:
		n.ready, n.cell = true, wire.MAC{}
	case listen:
		n.hear(a.now.Add(time.Millisecond))
	case join:
		n.cell, n.last = wire.MAC{}, o.options
		exists := slices.ContainsFunc(n.inRange, func(other *node) bool { return other.cell == o.options.Cell })
		switch {
		case n.pi && o.options.HT:
			n.count[join]--
			n.refused(a.now)
		case n.takes != nil && !n.takes(o.options):
		case n.pi && !exists, o.options.Cell == wire.MAC{}:
			n.cell = a.randomCell()
		default:
			n.cell = o.options.Cell
		}
	}
}

func (a *air) randomCell() wire.MAC {
	return wire.MAC{0x06, byte(a.random.Uint32()), byte(a.random.Uint32()), byte(a.random.Uint32())}
}

func (a *air) cells() int {
	cells := map[wire.MAC]bool{}
	for _, n := range a.nodes {
		cells[n.cell] = true
	}
	return len(cells)
}

func (a *air) total(v verb) (sum int) {
	for _, n := range a.nodes {
		sum += n.count[v]
	}
	return sum
}
