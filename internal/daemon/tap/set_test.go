package tap

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/ether"
	"meshd/internal/proto/clock"
	"meshd/internal/wire/sample"
)

// fakeSocket is a capture that returns what a test puts in it.
type fakeSocket struct {
	Socket
	waiting            []ether.Capture
	dropped            uint64
	filters            int
	filterErr, readErr error
}

func (*fakeSocket) FD() int           { return 3 }
func (*fakeSocket) Pause() error      { return nil }
func (*fakeSocket) Resume() error     { return nil }
func (s *fakeSocket) Dropped() uint64 { return s.dropped }

func (s *fakeSocket) SetFilter([]bpf.Instruction) error {
	s.filters++
	return s.filterErr
}

func (s *fakeSocket) Read() (captures []ether.Capture, err error) {
	captures, s.waiting = s.waiting, nil
	return captures, s.readErr
}

// rig is a Set with one tap. It plays the node, the poller and the survey.
type rig struct {
	set    *Set
	tap    *Tap
	socket fakeSocket
	clock  *clock.Clock
	policy sample.Policy

	polled                    bool
	observed, losses, surveys int
	tapped                    []bool
	warnings                  []string
}

func (r *rig) Sampling() sample.Policy { return r.policy }
func (r *rig) CaptureLost(time.Time)   { r.losses++ }
func (r *rig) Add(int)                 { r.polled = true }
func (r *rig) Remove(int)              { r.polled = false }
func (r *rig) Ready(int) bool          { return r.polled }
func (r *rig) Soon()                   { r.surveys++ }
func (r *rig) Retry(string, error)     { r.surveys++ }

func (r *rig) SetTapped(_ time.Time, tapped bool) { r.tapped = append(r.tapped, tapped) }
func (r *rig) warn(sentences ...string)           { r.warnings = sentences }

func newRig(filterErr error) *rig {
	r := &rig{clock: clock.New(time.Unix(1, 0)), socket: fakeSocket{filterErr: filterErr}, policy: sample.Policy{
		Prefix4: netip.MustParsePrefix("10.77.0.0/16"), Prefix6: netip.MustParsePrefix("fd77::/48"),
	}}
	r.set = NewSet(Env{Clock: r.clock, Poller: r, Node: r, Survey: r, Apply: func() {}, Traffic: func() {}, Warn: r.warn})
	r.tap = New("radio0", &r.socket, nil, func(ether.Capture) { r.observed++ })
	r.set.Add(r.tap)
	return r
}

func TestBusyTapsAreReadOnATimerWithoutAllocating(t *testing.T) {
	r, burst := newRig(nil), make([]ether.Capture, 2)
	r.socket.waiting = burst
	if r.set.Drain(); r.polled || r.observed != 2 {
		t.Fatalf("after a burst: %+v", r)
	}
	period := func() {
		r.clock.Advance(r.clock.Now().Add(coalescePeriod))
		r.clock.Fire()
	}
	if allocs := testing.AllocsPerRun(9, func() { r.socket.waiting = burst; period() }); allocs > 0 || r.observed != 22 {
		t.Errorf("%v allocations for %d captures", allocs, r.observed)
	}
	if period(); !r.polled || r.losses > 0 {
		t.Errorf("after a quiet period: %+v", r)
	}
}

func TestAnOverflowIsReportedOnce(t *testing.T) {
	r := newRig(nil)
	r.socket.dropped = 5
	for range 2 {
		r.socket.waiting = make([]ether.Capture, 1)
		r.set.Drain()
	}
	if r.losses != 1 || r.set.Lost() != 5 {
		t.Errorf("%d reports of %d lost captures", r.losses, r.set.Lost())
	}
}

func TestARefusedFilterCountsAsLossUntilItIsSet(t *testing.T) {
	r := newRig(errors.New("no memory"))
	if r.set.Drain(); r.losses != 1 || r.surveys != 1 {
		t.Fatalf("with no filter: %+v", r)
	}
	r.socket.filterErr = nil
	r.set.RetryFilters()
	r.set.Filter() // the policy is unchanged, so this must not reach the kernel
	if r.set.Drain(); r.losses != 1 || r.socket.filters != 2 {
		t.Errorf("after the retry: %+v", r)
	}
}

func TestAFailedTapIsNeverPolledAgain(t *testing.T) {
	r := newRig(nil)
	r.socket.readErr = ether.ErrGone
	r.set.Drain()
	for _, r.policy.Paused = range []bool{true, false} {
		r.set.Filter()
	}
	if !r.tap.Broken() || r.polled || r.surveys != 1 {
		t.Errorf("after the failure: %+v", r)
	}
}

func TestTheNodeIsUntappedWhileAnyTapDoesNotWork(t *testing.T) {
	r := newRig(nil)
	expect := func(when string, warnings int, tapped ...bool) {
		t.Helper()
		if len(r.warnings) != warnings || !slices.Equal(r.tapped, tapped) {
			t.Fatalf("%s: the warnings are %q, and the node was told %v", when, r.warnings, r.tapped)
		}
	}
	r.set.SetUnopened(nil)
	expect("at first", 0)

	r.socket.filterErr, r.policy.Default.Key = unix.ENOMEM, 1
	r.set.Filter()
	r.set.RetryFilters()
	expect("with a filter refused", 1, false)
	if w := r.warnings[0]; !strings.Contains(w, "radio0") || !strings.Contains(w, "sysctl -w net.core.optmem_max=") {
		t.Errorf("the warning lacks the interface or the fix: %s", w)
	}
	r.set.SetUnopened([]string{Trouble("radio1", unix.EMFILE)})
	expect("with another tap unopened", 2, false)

	r.socket.filterErr = nil
	r.set.RetryFilters()
	expect("with the filter set", 1, false)
	before := r.losses
	r.set.Drain()
	r.set.SetUnopened(nil)
	expect("with both mended", 0, false, true)
	if r.set.Drain(); r.losses != before+2 {
		t.Errorf("%d losses; want one for the drain without a tap, and one as it was opened", r.losses-before)
	}
}
