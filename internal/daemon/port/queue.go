package port

import (
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

const (
	// longBacklog, in packets, delays a forward on a slow radio for longer than a neighbour's watchdog waits.
	longBacklog = 32
	// queuePause is the least time between two readings of a queue, since other nodes' frames can ask for one.
	queuePause = 5 * time.Millisecond
)

// queue is a port's transmit queue when it was last read.
type queue struct {
	at    time.Time
	drops uint64
}

// inspectQueue tells the node if the queue is long, or has dropped since the last reading.
// A radio may have no qdisc, and keep a queue for each station instead.
func (p *Port) inspectQueue() {
	if p.wireless != nil {
		p.wireless.stations.poll()
	}
	if now := p.env.Clock.Now(); now.Sub(p.queue.at) >= queuePause && p.readQueue() {
		p.env.Node.Congested(now, p.link.id())
	}
}

func (p *Port) readQueue() (congested bool) {
	found, err := p.env.Host.QueueDrops(p.link.Index)
	if err != nil {
		return false // the interface is being removed
	}
	p.env.Node.SetQueue(p.env.Clock.Now(), p.link.id(), link.Queue{Backlog: found.BacklogBytes, Shaped: wire.SpeedOf(found.Shaped)})
	before := p.queue.drops
	p.queue = queue{p.env.Clock.Now(), found.Dropped + p.socket.Losses().QueueFull}
	// A count that has fallen belongs to a new qdisc, which may have dropped too, so any change counts.
	return p.queue.drops != before || found.Backlog >= longBacklog
}
