package tap

import (
	"errors"
	"slices"
	"time"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/worker"
	"meshd/internal/kernel/ether"
	"meshd/internal/proto/clock"
	"meshd/internal/wire/sample"
)

const (
	// maxBatches is about as many batches as a tap's buffer holds.
	maxBatches = 4096 / ether.TapBatch
	// coalescePeriod is how long samples may pile up, so that each does not cost a wake-up.
	coalescePeriod = 20 * time.Millisecond
)

// Node is what the taps ask of the protocol core.
type Node interface {
	Sampling() sample.Policy
	CaptureLost(now time.Time)
	SetTapped(now time.Time, tapped bool)
}

// Poller is the set of descriptors that wake the loop.
type Poller interface {
	Add(fd int)
	Remove(fd int)
	Ready(fd int) bool
}

// Survey schedules the daemon's next check of the host, which replaces what has failed.
type Survey interface {
	Soon()
	Retry(message string, err error)
}

// Env is what a Set works with.
type Env struct {
	Clock   *clock.Clock
	Log     *eventlog.Log
	Poller  Poller
	Workers *worker.Group
	Node    Node
	Survey  Survey
	// Apply carries out the node's actions. It may call Filter.
	Apply func()
	// Traffic is called when packets have been captured.
	Traffic func()
	// Warn replaces the standing warnings about taps.
	Warn func(sentences ...string)
}

// Set is the taps of all ports. They are read together, since the node judges
// a packet that came in on one by whether it went out on another.
type Set struct {
	env         Env
	taps        []*Tap
	coalescing  *clock.Timer // while it is pending, the taps are out of the poll set
	lastSampled time.Time
	lost        uint64
	unopened    []string // the Trouble of each tap that could not be opened
	troubles    []string // as last reported
}

// NewSet returns an empty Set.
func NewSet(env Env) *Set {
	s := &Set{env: env}
	s.coalescing = env.Clock.NewTimer(s.endCoalescing)
	return s
}

// Add gives a tap its filter, and starts reading it. After a round of Add and Remove, call SetUnopened.
func (s *Set) Add(t *Tap) {
	s.taps = append(s.taps, t)
	s.filter(t, s.env.Node.Sampling())
	if !t.broken {
		s.env.Poller.Add(t.socket.FD())
	}
}

// Remove closes a tap, and tells the node that its unread captures are lost.
func (s *Set) Remove(t *Tap) {
	s.taps = slices.DeleteFunc(s.taps, func(other *Tap) bool { return other == t })
	s.env.Poller.Remove(t.socket.FD())
	s.env.Workers.CloseLater(t.socket.Close)
	s.env.Node.CaptureLost(s.env.Clock.Now())
}

// Lost counts the captures for which a tap's buffer had no room.
func (s *Set) Lost() uint64 { return s.lost }

// Filter applies the node's present sampling policy to every tap.
func (s *Set) Filter() {
	policy := s.env.Node.Sampling()
	for _, t := range s.taps {
		s.filter(t, policy)
	}
	s.reportTroubles()
}

// RetryFilters is Filter, if the kernel refused any tap's latest filter.
func (s *Set) RetryFilters() {
	if slices.ContainsFunc(s.taps, (*Tap).stale) {
		s.Filter()
	}
}

func (s *Set) filter(t *Tap, policy sample.Policy) {
	var err error
	if !t.filtersBy(policy) {
		err = t.socket.SetFilter(sample.Filter(t.prologue, policy))
	}
	if policy.Paused {
		s.env.Poller.Remove(t.socket.FD())
		err = errors.Join(err, t.socket.Pause())
	} else if err = errors.Join(err, t.socket.Resume()); t.policy.Paused && !t.broken {
		s.env.Poller.Add(t.socket.FD())
	}
	t.policy, t.refusal = policy, err
	if errors.Is(err, ether.ErrUnfiltered) {
		s.fail(t, err)
	} else if err != nil {
		s.env.Survey.Retry("cannot change a tap's filter", err)
	}
}

// Ready reports whether the loop's last wait found captures to read.
func (s *Set) Ready() bool {
	return slices.ContainsFunc(s.taps, func(t *Tap) bool { return s.env.Poller.Ready(t.socket.FD()) })
}

// Drain shows the node all that has been captured, or tells it that some is missing.
func (s *Set) Drain() {
	now, captured := s.env.Clock.Now(), 0
	if len(s.unopened) > 0 {
		s.env.Node.CaptureLost(now)
	}
	for _, t := range s.taps {
		if t.policy.Paused {
			continue
		}
		n, whole := s.drain(t)
		if captured += n; !whole {
			s.env.Node.CaptureLost(now)
		}
	}
	if captured == 0 {
		return
	}
	s.env.Traffic()
	if busy := captured > 1 || now.Sub(s.lastSampled) < coalescePeriod; busy && !s.coalescing.Pending() {
		s.coalescing.Set(coalescePeriod)
		for _, t := range s.taps {
			s.env.Poller.Remove(t.socket.FD())
		}
	}
	s.lastSampled = now
}

// drain reads one tap, and reports whether the node has now seen all that it should have captured.
func (s *Set) drain(t *Tap) (captured int, whole bool) {
	for round := 0; round < maxBatches && !whole && !t.policy.Paused; round++ {
		captures, err := t.socket.Read()
		if err != nil {
			s.fail(t, err)
			return captured, false
		}
		for _, c := range captures {
			t.observe(c)
		}
		captured, whole = captured+len(captures), len(captures) < ether.TapBatch
		s.env.Apply()
	}
	// A few offloaded packets can fill the buffer, so even a short batch may follow a loss.
	if captured > 0 {
		overflows := t.socket.Dropped()
		whole = whole && overflows == t.overflows
		s.lost, t.overflows = s.lost+overflows-t.overflows, overflows
	}
	return captured, whole && !t.stale()
}

func (s *Set) fail(t *Tap, err error) {
	if !errors.Is(err, ether.ErrGone) {
		s.env.Log.Failure("a tap has failed", err)
	}
	t.broken = true
	s.env.Poller.Remove(t.socket.FD())
	s.env.Survey.Soon()
}

// endCoalescing reads what has piled up, and polls the taps again unless they are still busy.
func (s *Set) endCoalescing() {
	if s.Drain(); s.coalescing.Pending() {
		return
	}
	for _, t := range s.taps {
		if !t.broken {
			s.env.Poller.Add(t.socket.FD())
		}
	}
}
