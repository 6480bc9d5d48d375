package join

import (
	"time"

	"meshd/internal/kernel/wifi"
	"meshd/internal/wire"
)

const (
	// listenTime lets a scan end, and its results arrive.
	listenTime = 500 * time.Millisecond
	// joinTime is how long a driver may take to find or found a cell. mac80211 looks for 7 s.
	joinTime = 15 * time.Second
	// provenTime is how long a radio must have stayed joined for its loss to be repaired at once.
	provenTime = 10 * time.Second
	// shortestWait, after a setback, doubles up to longestWait. That bounds a fight with another program,
	// and how late the end of a hard block is found, which the kernel does not announce.
	shortestWait = 500 * time.Millisecond
	longestWait  = 16 * time.Second
	// deafTime is how long a radio may be without the neighbours that it had before it is restarted,
	// in case its firmware has died without telling the driver.
	deafTime = 2 * time.Minute
)

// sight is what the machine is told of its radio.
type sight struct {
	ready  bool // taken, unblocked, up and in the network's mode
	joined bool
	cell   wire.MAC
	heard  []wifi.Cell // of the network's name and channel
	alone  bool        // it has no neighbour
}

type verb int

const (
	wait    verb = iota
	prepare      // make it ready, which also restarts it
	listen
	join
)

// order is what to do to the radio next.
type order struct {
	verb    verb
	options wifi.JoinOptions // of a join
}

// offer is one way to ask for a join.
type offer struct{ ht, fastBroadcast, namesCell bool }

// offers are tried in turn until the driver takes one. A Raspberry Pi's refuses HT in ad-hoc mode.
var offers = []offer{{true, true, true}, {false, true, true}, {true, false, true}, {false, false, true}, {}}

// machine decides how to keep one radio on a network. It is pure: its owner tells it the
// time and what the radio is like, carries out its order, and calls step again by its deadline.
type machine struct {
	network wifi.Network
	cells   cellChoice

	notBefore time.Time
	setbacks  int  // since the radio last stayed joined
	prepared  bool // since the last setback or loss
	listened  bool
	offer     int
	target    wire.MAC  // the cell of the join in hand
	asked     time.Time // when the driver was asked to join; zero unless that is awaited
	joined    time.Time // zero while it is not
	company   time.Time // when it last had a neighbour; zero if not since it was prepared
}

func newMachine(n wifi.Network) *machine {
	return &machine{network: n, cells: cellChoice{home: n.Cell()}}
}

// step returns an order. With wait, it also says when to look again, or zero if only a change matters.
func (m *machine) step(now time.Time, s sight) (order, time.Time) {
	if s.joined {
		return m.stay(now, s)
	}
	m.noteLoss(now, s)
	switch {
	case now.Before(m.notBefore):
		return order{}, m.notBefore
	case !m.asked.IsZero():
		return order{}, now.Add(listenTime)
	case !m.prepared:
		m.prepared, m.listened, m.company = true, false, time.Time{}
		return order{verb: prepare}, now
	case m.network.Mode == wifi.ModeAdHoc && !m.listened:
		m.listened, m.target, m.notBefore = true, wire.MAC{}, now.Add(listenTime)
		return order{verb: listen}, now
	}
	if m.target == (wire.MAC{}) {
		m.target = m.cells.first(s.heard)
	}
	return m.ask(now), now
}

// noteLoss starts again from the beginning if what was achieved is gone.
func (m *machine) noteLoss(now time.Time, s sight) {
	switch wasJoined := !m.joined.IsZero(); {
	case wasJoined && now.Sub(m.joined) >= provenTime:
		m.setbacks, m.prepared, m.joined = 0, false, time.Time{}
	case wasJoined || m.prepared && !s.ready:
		m.failed(now)
	case !m.asked.IsZero() && now.Sub(m.asked) >= joinTime:
		// The driver took an offer that it could not honour. Each try is slow, so the plainest comes next.
		next := len(offers) - 1
		if m.offer == next {
			next = 0
		}
		m.failed(now)
		m.offer = next
	}
}

func (m *machine) stay(now time.Time, s sight) (order, time.Time) {
	// A driver may go on reporting the old cell for a moment after it was asked to move.
	if moving := !m.asked.IsZero() && s.cell == m.cells.own && s.cell != m.target; moving && now.Sub(m.asked) < joinTime {
		return order{}, now.Add(listenTime)
	}
	if m.joined.IsZero() {
		m.joined, m.asked, m.offer = now, time.Time{}, 0
		m.cells.enter(now, s.cell)
	}
	if !s.alone {
		m.company = now
	} else if !m.company.IsZero() && now.Sub(m.company) >= deafTime {
		m.setbacks, m.prepared, m.listened, m.joined, m.company = 0, true, false, time.Time{}, time.Time{}
		return order{verb: prepare}, now
	}
	if m.network.Mode != wifi.ModeAdHoc {
		return order{}, time.Time{}
	}
	if s.cell == (wire.MAC{}) { // until the driver names its cell, none can be told from another
		return order{}, now.Add(briskScan)
	}
	if cell, ok := m.cells.choose(now, s); ok {
		m.target, m.joined, m.prepared, m.listened = cell, time.Time{}, true, true
		return m.ask(now), now
	}
	if m.cells.startScan(now, s.alone) {
		return order{verb: listen}, now
	}
	return order{}, m.cells.deadline(now, s.alone)
}

func (m *machine) ask(now time.Time) order {
	m.asked = now
	o := offers[m.offer]
	options := wifi.JoinOptions{HT: o.ht, FastBroadcast: o.fastBroadcast}
	if o.namesCell {
		options.Cell = m.target
	}
	return order{join, options}
}

// refused takes the driver's refusal of the last join, and reports whether there is another offer to make.
func (m *machine) refused(now time.Time) bool {
	if m.offer == len(offers)-1 {
		m.failed(now)
		return false
	}
	m.offer, m.asked = m.offer+1, time.Time{}
	return true
}

// failed takes a setback, such as the failure of the last prepare or join.
func (m *machine) failed(now time.Time) {
	m.notBefore = now.Add(doubled(shortestWait, m.setbacks, longestWait))
	m.setbacks++
	m.prepared, m.offer, m.asked, m.joined = false, 0, time.Time{}, time.Time{}
}

// struggling reports whether the radio is off its network, and has been put back in vain more than once.
func (m *machine) struggling() bool { return m.joined.IsZero() && m.setbacks > 1 }

// doubled doubles d so many times, up to a limit.
func doubled(d time.Duration, times int, limit time.Duration) time.Duration {
	const beyondAnyLimit = 20
	return min(d<<min(times, beyondAnyLimit), limit)
}
