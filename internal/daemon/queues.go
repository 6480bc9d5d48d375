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
		if d.now.Sub(r.queue.at) >= queuePause && d.readQueue(r) {
			d.node.Congested(d.now, r.id())
		}
	}
}

func (d *daemon) readQueue(r *radio) (congested bool) {
	found, err := d.host.QueueDrops(r.link.Index)
	if err != nil {
		return false // the interface is going
	}
	before := r.queue.drops
	r.queue = queue{d.now, found.Dropped + r.socket.Losses().QueueFull}
	// A count that falls is a new qdisc's, which may have dropped too.
	return r.queue.drops != before || found.Backlog >= longBacklog
}
