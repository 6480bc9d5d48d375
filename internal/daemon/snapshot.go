package daemon

import (
	"context"
	"errors"
	"slices"
	"time"

	"meshd/internal/control"
	"meshd/internal/ledger"
	"meshd/internal/proto/output"
)

// snapshotShare keeps snapshots to one part in so many of the loop's time, however often clients ask.
const snapshotShare = 10

var errBusy = errors.New("it is too busy")

// tally has the daemon's own counters.
type tally struct {
	dropped      map[control.Reason]uint64 // without those of the open radios
	tunDrops     uint64                    // when last read
	capturesLost uint64
	repairs      uint64
	// snapshotTurn holds the time from which the next snapshot may be taken. It
	// is the one field here that other goroutines use.
	snapshotTurn chan time.Time
}

func (d *daemon) startTally() {
	d.dropped = map[control.Reason]uint64{}
	d.snapshotTurn = make(chan time.Time, 1)
	d.snapshotTurn <- time.Time{}
}

// snapshot is the control.Source. All that it waits for, it waits for outside the loop.
func (d *daemon) snapshot(ctx context.Context, query control.Query) (control.Snapshot, error) {
	if query.Names {
		d.awaitNames(ctx)
	}
	var trace *control.Trace
	var books ledger.View
	var err error
	if query.Trace != "" {
		trace, err = d.trace(ctx, query.Trace)
	}
	if query.Ledger && err == nil {
		books, err = d.readBooks(ctx)
	}
	if err != nil {
		return control.Snapshot{}, err
	}
	var s control.Snapshot
	if err := d.takeTurn(ctx, func() {
		d.node.Acquaint(d.now)
		s = d.describe()
		s.Trace, s.Counters.Ledger = trace, d.countLedger(query.Balance)
		if query.Topology {
			s.Topology = control.DescribeTopology(d.now, d.node)
		}
		if query.Events {
			s.Events = d.describeEvents()
		}
		if query.History {
			s.History = d.describeHistory()
		}
		if query.Ledger {
			s.Ledger = control.DescribeLedger(books, s.Status.ID, d.node.Name)
		}
	}); err != nil {
		return control.Snapshot{}, err
	}
	return s, nil
}

// takeTurn has the loop run f, within the share of its time that snapshots have.
func (d *daemon) takeTurn(ctx context.Context, f func()) error {
	var next time.Time
	select {
	case next = <-d.snapshotTurn:
		defer func() { d.snapshotTurn <- next }()
	case <-ctx.Done():
		return errBusy
	}
	time.Sleep(min(time.Until(next), time.Second))
	var took time.Duration
	switch err := d.mailbox.call(ctx, func() {
		began := time.Now()
		f()
		took = time.Since(began)
	}); {
	case errors.Is(err, errStopping):
		return err
	case err != nil:
		return errBusy
	}
	next = time.Now().Add((snapshotShare - 1) * took)
	return nil
}

// awaitLoop asks the loop again and again, until done says so or ctx ends.
func (d *daemon) awaitLoop(ctx context.Context, done func() bool) error {
	const pause = 10 * time.Millisecond
	for {
		var finished bool
		if err := d.takeTurn(ctx, func() { finished = done() }); err != nil || finished {
			return err
		}
		time.Sleep(pause)
	}
}

func (d *daemon) describe() control.Snapshot {
	s := control.Describe(d.now, d.node)
	status := &s.Status
	status.Version, status.UptimeSeconds, status.Closed = d.options.Version, int64(d.now.Sub(d.started)/time.Second), d.closed()
	status.NotRelaying = append(status.NotRelaying, d.notRelaying...)
	status.Uplinks = append(status.Uplinks, d.describeUplinks()...)
	status.Warnings = append(status.Warnings, slices.Concat(d.standing[:]...)...)
	for _, r := range d.radios {
		status.Interfaces = append(status.Interfaces, r.describe())
		r.countDrops(s.Counters.Dropped)
	}
	d.countTunDrops()
	for reason, n := range d.dropped {
		s.Counters.Dropped[reason] += n
	}
	blocked := d.host.Blocked()
	s.Counters.Dropped[control.Outsider] = blocked.Outsiders
	s.Counters.Dropped[control.Reason(output.Foe.String())] += blocked.Denied
	s.Counters.CapturesLost, s.Counters.Repairs = d.capturesLost, d.repairs
	return s
}

func (d *daemon) countTunDrops() {
	drops, err := d.host.TunDrops()
	if err != nil {
		return
	}
	if drops < d.tunDrops { // mesh0 was made anew
		d.tunDrops = 0
	}
	d.dropped[control.TunFull] += drops - d.tunDrops
	d.tunDrops = drops
}

func (r *radio) describe() control.Interface {
	i := control.Interface{Name: r.link.Name, MAC: r.link.MAC, MTU: r.link.MTU, Mode: r.mode()}
	if r.wireless != nil && r.wireless.monitor != nil {
		i.Monitor = r.wireless.monitor.Name
	}
	return i
}

// countDrops adds all that the radio has dropped to totals.
func (r *radio) countDrops(totals map[control.Reason]uint64) {
	losses := r.socket.Losses()
	totals[control.Flood] += r.doorway.dropped
	totals[control.SocketFull] += r.socket.Dropped()
	totals[control.Truncated] += losses.Truncated
	totals[control.LinkDown] += losses.LinkDown
	totals[control.QueueFull] += losses.QueueFull
	totals[control.FrameTooBig] += losses.TooBig
	totals[control.SendFailed] += losses.Other
}
