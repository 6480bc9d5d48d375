package daemon

import (
	"time"

	"meshd/internal/kernel/poll"
)

const (
	// farewell is how long a stopping node still forwards, while its neighbours reroute.
	farewell = 100 * time.Millisecond
	// stalled is how late a timer must be for the process to count as having been kept from running.
	stalled = 150 * time.Millisecond
	// shortestSuspend is well above the jitter of poll.Suspended.
	shortestSuspend = time.Second
)

// pacing is the loop's own state.
type pacing struct {
	stopped bool
	slept   time.Duration // since boot
	tapRest
}

func (d *daemon) startPacing() {
	d.slept = poll.Suspended()
	d.rest = d.chores.NewTimer(d.endRest)
}

func (d *daemon) run() error {
	for !d.stopped {
		woken, err := d.poller.Wait(earliest(d.node.Deadline(), d.chores.Deadline()))
		if err != nil {
			return err
		}
		d.turn(woken)
	}
	return nil
}

// earliest takes the zero time for never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func (d *daemon) turn(woken bool) {
	d.readClock()
	deadline := d.node.Deadline()
	due := !deadline.IsZero() && !deadline.After(d.now)
	if due && d.now.Sub(deadline) > stalled {
		d.node.CaptureLost(d.now) // what waits in the taps would be dated far too late
	}
	// Before a timer fires, the node must have all that came by now. That is
	// more than Wait saw, if the process was kept waiting since.
	for _, r := range d.radios {
		if due || d.poller.Ready(r.socket.FD()) {
			d.readFrames(r)
		}
	}
	d.readTunnels(false)
	if due || d.tapReady() {
		d.drainTaps()
	}
	if due {
		d.node.Tick(d.now)
		d.apply()
	}
	if d.poller.Ready(d.watcher.FD()) && d.watcher.Changed() {
		d.surveySoon()
	}
	if woken {
		d.mailbox.deliver()
		d.judgeUplinks()
	}
	d.chores.Fire()
	d.apply()
}

func (d *daemon) readClock() {
	before := d.now
	d.now = time.Now()
	d.chores.Advance(d.now)
	// Only the wall clock runs during a suspend, so the system calls that
	// confirm one are needed only when it has jumped.
	if jump := d.now.Round(0).Sub(before.Round(0)) - d.now.Sub(before); jump.Abs() < shortestSuspend {
		return
	}
	slept := poll.Suspended()
	if slept-d.slept >= shortestSuspend {
		d.log.info("the host has woken up")
		d.node.Resume(d.now)
		d.surveySoon()
	}
	d.slept = slept
}

func (d *daemon) leave() {
	d.log.info("meshd is stopping")
	d.notifyStopping()
	d.node.Leave(d.now)
	d.chores.After(farewell, func() { d.stopped = true })
}
