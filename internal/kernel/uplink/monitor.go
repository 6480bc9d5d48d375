// Package uplink finds out whether this host's own default route works.
package uplink

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"meshd/internal/kernel/rtnl"
)

const (
	interval = 250 * time.Millisecond
	// A reply is read one interval late, so a death shows within
	// (deadAfter+1) intervals.
	deadAfter  = 4 // unanswered rounds in a row
	aliveAfter = 8 // answered rounds in a row, once the uplink has failed
)

// Config says what to watch.
type Config struct {
	Family rtnl.Family
	// Targets are pinged through the default route in place of its next hop.
	// One answer is enough. Those of the other family are left out.
	Targets []netip.Addr
	// Notify is called from the Monitor's goroutine after Status has changed.
	// It must not block: a Poller's Wake suits.
	Notify func()
}

// Status is the verdict on an uplink. In the zero value there is none yet.
type Status struct {
	Known  bool
	Works  bool
	Reason string // why it does not
}

// Monitor probes one family's default route, four times a second.
type Monitor struct {
	config  Config
	conn    *rtnl.Conn
	watcher *rtnl.Watcher
	prober  *prober

	path    path
	stale   bool  // path needs to be read again
	habit   habit // of path's next hop
	verdict verdict

	mu     sync.Mutex
	status Status

	stop    chan struct{}
	running sync.WaitGroup
}

// Start opens every socket in the caller's network namespace, and starts a
// goroutine that Close ends. It needs CAP_NET_RAW.
func Start(config Config) (m *Monitor, err error) {
	m = &Monitor{config: config, stale: true, stop: make(chan struct{})}
	m.config.Targets = nil
	for _, target := range config.Targets {
		if target = target.Unmap(); target.IsValid() && rtnl.FamilyOf(target) == config.Family {
			m.config.Targets = append(m.config.Targets, target)
		}
	}
	if m.conn, err = rtnl.Dial(); err != nil {
		return nil, err
	}
	if m.watcher, err = m.conn.Watch(); err != nil {
		m.conn.Close()
		return nil, err
	}
	if m.prober, err = newProber(); err != nil {
		m.conn.Close()
		return nil, errors.Join(fmt.Errorf("probe the %v uplink: %w", config.Family, err), m.watcher.Close())
	}
	m.running.Go(m.run)
	return m, nil
}

// Status returns the latest verdict. It is safe to call from any goroutine.
func (m *Monitor) Status() Status {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.status
}

// Close stops the Monitor. Notify is not called after it returns.
func (m *Monitor) Close() error {
	close(m.stop)
	m.running.Wait()
	m.conn.Close()
	return errors.Join(m.watcher.Close(), m.prober.close())
}

func (m *Monitor) run() {
	// Unlike a ticker, this gives a probe its full interval after a stall.
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-m.stop:
			return
		case <-timer.C:
		}
		m.round()
		m.publish()
		timer.Reset(interval)
	}
}

// round judges the last probes, and sends the next.
func (m *Monitor) round() {
	probed, answered := m.prober.collect()
	if m.watcher.Changed() || m.stale {
		found, err := findPath(m.conn, m.config.Family, m.config.Targets)
		if m.stale = err != nil; m.stale {
			return // this says nothing about whether the uplink works
		}
		if !found.asksTheSame(m.path) {
			m.habit = habit{}
		}
		m.path = found
	}
	if probed {
		m.habit.note(answered)
	}
	excused := m.path.mayBeSilent && !m.habit.answers()
	switch {
	case m.path.fault != "":
		m.verdict.fail(m.path.fault)
		return
	case len(m.path.targets) == 0 || answered || excused:
		m.verdict.answered()
	case probed:
		m.verdict.unanswered(fmt.Sprintf("no answer from %v on %s", m.path.targets, m.path.link.Name))
	}
	m.prober.send(m.path)
}

func (m *Monitor) publish() {
	m.mu.Lock()
	changed := m.status != m.verdict.Status
	m.status = m.verdict.Status
	m.mu.Unlock()
	if changed && m.config.Notify != nil {
		m.config.Notify()
	}
}

// habit finds out whether a next hop answers as a rule, so that its silence means
// something. One that answers now and then, or limits its rate, does not.
type habit struct{ run int } // answered rounds in a row, until there have been enough

func (h *habit) note(answered bool) {
	switch {
	case h.answers():
	case answered:
		h.run++
	default:
		h.run = 0
	}
}

func (h *habit) answers() bool { return h.run >= aliveAfter }

// verdict is quick to condemn and slow to forgive, so that traffic does not
// swing to and fro with a flapping uplink.
type verdict struct {
	Status
	hits, misses int // in a row
}

func (v *verdict) answered() {
	v.hits, v.misses = min(v.hits+1, aliveAfter), 0
	if !v.Known || v.hits == aliveAfter {
		v.Status = Status{Known: true, Works: true}
	}
}

func (v *verdict) unanswered(reason string) {
	v.hits, v.misses = 0, min(v.misses+1, deadAfter)
	if v.misses == deadAfter {
		v.fail(reason)
	}
}

func (v *verdict) fail(reason string) {
	v.hits = 0
	v.Status = Status{Known: true, Reason: reason}
}
