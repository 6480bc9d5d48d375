package daemon

import (
	"context"
	"errors"
	"slices"
	"time"

	"meshd/internal/control"
)

// snapshotShare keeps snapshots to one part in so many of the loop's time, however often clients ask.
const snapshotShare = 10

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

// snapshot is the control.Source.
func (d *daemon) snapshot(ctx context.Context) (control.Snapshot, error) {
	errBusy := errors.New("it is too busy")
	var next time.Time
	select {
	case next = <-d.snapshotTurn:
		defer func() { d.snapshotTurn <- next }()
	case <-ctx.Done():
		return control.Snapshot{}, errBusy
	}
	time.Sleep(min(time.Until(next), time.Second))
	var snapshot control.Snapshot
	var took time.Duration
	switch err := d.mailbox.call(ctx, func() {
		began := time.Now()
		snapshot = d.describe()
		took = time.Since(began)
	}); {
	case errors.Is(err, errStopping):
		return control.Snapshot{}, err
	case err != nil:
		return control.Snapshot{}, errBusy
	}
	next = time.Now().Add((snapshotShare - 1) * took)
	return snapshot, nil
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
	s.Counters.Dropped[control.Outsider] = d.host.Blocked().Outsiders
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
