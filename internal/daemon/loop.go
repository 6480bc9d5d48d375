package daemon

import (
	"time"

	"meshd/internal/kernel/poll"
)

const (
	// leaveGrace is how long a stopping node still forwards, while its neighbours reroute.
	leaveGrace = 100 * time.Millisecond
	// stalled is how late a timer must be for the process to count as having been kept from running.
	stalled = 150 * time.Millisecond
	// shortestSuspend is well above the jitter of poll.Suspended.
	shortestSuspend = time.Second
)

func (d *daemon) run() error {
	for !d.stopped {
		woken, err := d.poller.Wait(earliest(d.node.Deadline(), d.timers.Deadline()))
		if err != nil {
			return err
		}
		d.turn(woken)
	}
	return nil
}

// earliest returns the earlier of two deadlines, of which a zero one means never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// turn handles all that one wake-up of the loop found.
func (d *daemon) turn(woken bool) {
	d.readClock()
	deadline := d.node.Deadline()
	due := !deadline.IsZero() && !deadline.After(d.now)
	if due && d.now.Sub(deadline) > stalled {
		d.node.CaptureLost(d.now) // the captures that wait would get timestamps that are far too late
	}
	// Before a timer fires, the node must be given all that has arrived. If the process
	// was kept from running after Wait returned, that is more than Wait found ready.
	d.ports.Receive(due)
	d.tunnel.read(false)
	if due || d.taps.Ready() {
		d.taps.Drain()
	}
	if due {
		d.node.Tick(d.now)
		d.apply()
	}
	if d.poller.Ready(d.watcher.FD()) && d.watcher.Changed() {
		d.forwarding.hostChanged = true
		d.surveys.Soon()
	}
	if woken {
		d.mailbox.Deliver()
		d.gateways.judge()
		d.udp.takeNews()
	}
	d.timers.Fire()
	d.apply()
}

// readClock sets the time for this turn, and tells the node if the host has been suspended.
func (d *daemon) readClock() {
	before := d.now
	d.now = time.Now()
	d.timers.Advance(d.now)
	// Only the wall clock runs during a suspend, so the system calls that
	// confirm one are needed only when it has jumped.
	if jump := d.now.Round(0).Sub(before.Round(0)) - d.now.Sub(before); jump.Abs() < shortestSuspend {
		return
	}
	slept := poll.Suspended()
	if slept-d.slept >= shortestSuspend {
		d.log.Info("the host has woken up")
		d.node.Resume(d.now)
		d.surveys.Soon()
	}
	d.slept = slept
}

func (d *daemon) leave() {
	d.log.Info("meshd is stopping")
	d.systemd.stopping()
	d.node.Leave(d.now)
	d.timers.After(leaveGrace, func() { d.stopped = true })
}
