package daemon

import "time"

const (
	// longBacklog, in packets, delays a forward beyond a watchdog's patience on a slow radio.
	longBacklog = 32
	// queuePause bounds how often others' questions make the daemon ask the kernel.
	queuePause = 5 * time.Millisecond
)

// queue is a radio's transmit queue when it was last read.
type queue struct {
	at    time.Time
	drops uint64
}

// inspectQueues tells the node of each queue that is long, or has dropped since the last look.
func (d *daemon) inspectQueues() {
	for _, r := range d.radios {
		if d.now.Sub(r.queue.at) < queuePause {
			continue
		}
		found, err := d.host.QueueDrops(r.link.Index)
		if err != nil {
			continue // the interface is going
		}
		before := r.queue
		r.queue = queue{d.now, found.Dropped + r.socket.Losses().QueueFull}
		if r.queue.drops > before.drops && !before.at.IsZero() || found.Backlog >= longBacklog {
			d.node.Congested(d.now, r.id())
		}
	}
}
