package daemon

import (
	"errors"
	"slices"
	"time"

	"golang.org/x/net/bpf"

	"meshd/internal/kernel/ether"
	"meshd/internal/proto"
	"meshd/internal/proto/clock"
	"meshd/internal/wire"
	"meshd/internal/wire/sample"
)

const (
	// tapRounds is about as many batches as a tap's buffer holds.
	tapRounds = 4096 / ether.TapBatch
	// restPeriod is how long samples may pile up, so that each does not cost a wake-up.
	restPeriod = 20 * time.Millisecond
)

// tap is a capture whose filter follows the node's sampling policy.
type tap struct {
	*ether.Tap
	prologue []bpf.Instruction
	observe  func(ether.Capture)

	policy    sample.Policy // as last applied
	overflows uint64        // when last read
	stale     bool          // the kernel refused the latest filter, so samples are missed
	broken    bool
}

// tapRest keeps busy taps out of the poll set.
type tapRest struct {
	taps        []*tap
	rest        *clock.Timer
	lastSampled time.Time
}

func (d *daemon) startTap(t *tap) {
	d.taps = append(d.taps, t)
	d.filterTap(t, d.node.Sampling())
	d.poller.Add(t.FD())
}

func (d *daemon) stopTap(t *tap) {
	d.taps = slices.DeleteFunc(d.taps, func(other *tap) bool { return other == t })
	d.poller.Remove(t.FD())
	d.closeLater(t.Close)
	d.node.CaptureLost(d.now)
}

func (d *daemon) filterTaps() {
	policy := d.node.Sampling()
	for _, t := range d.taps {
		d.filterTap(t, policy)
	}
}

func (d *daemon) filterTap(t *tap, policy sample.Policy) {
	var err error
	if t.policy.Default != policy.Default || !slices.Equal(t.policy.Rules, policy.Rules) || t.stale || !t.policy.Prefix4.IsValid() {
		err = t.SetFilter(sample.Filter(t.prologue, policy))
	}
	if policy.Paused {
		d.poller.Remove(t.FD())
		err = errors.Join(err, t.Pause())
	} else if err = errors.Join(err, t.Resume()); t.policy.Paused && !t.broken {
		d.poller.Add(t.FD())
	}
	if t.policy, t.stale = policy, err != nil; t.stale {
		d.retrySurvey("cannot change a tap's filter, so no relay is blamed; try raising net.core.optmem_max", err)
	}
}

func (d *daemon) tapReady() bool {
	return slices.ContainsFunc(d.taps, func(t *tap) bool { return d.poller.Ready(t.FD()) })
}

// drainTaps shows the node all that has been captured, or tells it that some is missing.
func (d *daemon) drainTaps() {
	captured := 0
	for _, t := range d.taps {
		if t.policy.Paused {
			continue
		}
		n, whole := d.drain(t)
		if captured += n; !whole {
			d.node.CaptureLost(d.now)
		}
	}
	if captured == 0 {
		return
	}
	d.noteTraffic()
	if (captured > 1 || d.now.Sub(d.lastSampled) < restPeriod) && !d.rest.Pending() {
		d.rest.Set(restPeriod)
		for _, t := range d.taps {
			d.poller.Remove(t.FD())
		}
	}
	d.lastSampled = d.now
}

func (d *daemon) drain(t *tap) (captured int, whole bool) {
	for round := 0; round < tapRounds && !whole && !t.policy.Paused; round++ {
		captures, err := t.Read()
		if err != nil {
			d.loseTap(t, err)
			return captured, false
		}
		for _, c := range captures {
			t.observe(c)
		}
		captured, whole = captured+len(captures), len(captures) < ether.TapBatch
		d.apply()
	}
	// A few offloaded packets can fill the buffer, so even a short batch may follow a loss.
	if captured > 0 {
		overflows := t.Dropped()
		whole = whole && overflows == t.overflows
		d.capturesLost, t.overflows = d.capturesLost+overflows-t.overflows, overflows
	}
	return captured, whole && !t.stale
}

func (d *daemon) loseTap(t *tap, err error) {
	if !errors.Is(err, ether.ErrGone) {
		d.log.failure("a tap has failed", err)
	}
	t.broken = true
	d.poller.Remove(t.FD())
	d.surveySoon()
}

func (d *daemon) endRest() {
	if d.drainTaps(); d.rest.Pending() {
		return
	}
	for _, t := range d.taps {
		if !t.broken {
			d.poller.Add(t.FD())
		}
	}
}

func (d *daemon) observeEthernet(r *radio, c ether.Capture) {
	const headerLen = 14
	var direction proto.Direction
	switch {
	case len(c.Data) < headerLen:
		return
	case c.Direction == ether.Outgoing:
		direction = proto.Outgoing
	case c.Direction == ether.ToUs:
		direction = proto.Incoming
	case c.Direction == ether.ToOtherHost && r.wireless == nil:
		direction = proto.Overheard
	default:
		return
	}
	d.node.Observe(d.now, r.id(), direction, wire.Envelope{
		To: wire.MAC(c.Data[0:6]), From: wire.MAC(c.Data[6:12]),
		Type: wire.EtherType(c.Data[12])<<8 | wire.EtherType(c.Data[13]), Payload: c.Data[headerLen:],
	})
}
