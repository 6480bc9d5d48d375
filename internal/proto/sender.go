package proto

import (
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/trusted"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// MaxDatagram is the largest datagram that fits into one frame on any path.
const MaxDatagram = 800

// lastAttempt asks a class for its widest request.
const lastAttempt = 1 << 8

// tooBigRate spaces out the errors that make TCP senders use smaller segments.
var tooBigRate = clock.Rate{PerSecond: 50, Burst: 20}

// sender carries the wrapped packets of one class to one destination.
type sender struct {
	strategy.Sender
	class  *Class
	used   time.Time
	rescue clock.Backoff
	tooBig clock.Bucket
}

func (d *destination) senderOf(c *Class) *sender {
	for _, s := range d.senders {
		if s.class == c {
			return s
		}
	}
	return nil
}

// senderFor returns the sender for a packet that enters the mesh here.
func (n *Node) senderFor(d *destination, c *Class) *sender {
	s := d.senderOf(c)
	if s == nil {
		s = &sender{Sender: n.newSender(d, c), class: c}
		d.senders = append(d.senders, s)
		n.renewPolicy()
		n.steer(s)
	}
	s.used = n.clock.Now()
	n.use(d, c.Strategy != strategy.Split) // a split path's managers look after it
	return s
}

func (n *Node) newSender(d *destination, c *Class) strategy.Sender {
	peer, minimum := strategy.Peer{ID: d.id, Key: d.statement.Key, Entry: &d.Entry}, c.MinTrust.Percent()
	switch c.Strategy {
	case strategy.Reliable:
		return n.reliable.NewSender(peer, c.Reliable, minimum)
	case strategy.Priced:
		return n.priced.NewSender(peer, c.Priced, minimum)
	case strategy.Split:
		return n.split.NewSender(peer, minimum)
	}
	lanes := 1
	if c.Spread {
		lanes = n.settings.Paths
	}
	return trusted.NewSender(n.port, peer, minimum, lanes)
}

// steer lets a sender choose its paths again, and keeps those in the table.
func (n *Node) steer(s *sender) {
	s.Steer(n.policyOf(s.class))
	kept, inUse := s.Paths()
	for i, p := range kept {
		if s.used.After(p.Pinned) {
			p.Pinned = s.used
		}
		if i < inUse && s.used.After(p.Used) {
			p.Used = s.used
		}
	}
}

func (n *Node) closeSenders(d *destination, gone func(*sender) bool) {
	d.senders = slices.DeleteFunc(d.senders, func(s *sender) bool {
		if gone(s) {
			s.Close()
			return true
		}
		return false
	})
}

// flowing reports whether wrapped packets are going to d, and can go on.
func (d *destination) flowing() bool {
	return d.busy && slices.ContainsFunc(d.senders, func(s *sender) bool { return s.Readiness() == strategy.Ready })
}

// wrap gives a packet to a sender that is ready. If it was too large, it is sent
// all the same, and TCP is asked for smaller ones.
func (n *Node) wrap(s *sender, p *ip.Packet) {
	fits := s.Send(p)
	if fits > 0 && p.Protocol == ip.TCP && !p.MayFragment && (p.Dst.Is4() || fits >= wire.MinMTU) && s.tooBig.Allow(n.clock.Now(), tooBigRate) {
		n.refuse(p, ip.TooBig(fits))
	}
}

// rediscover floods for more paths to a known node.
func (n *Node) rediscover(id wire.NodeID, c *Class) {
	ask, _ := n.askFor(c, lastAttempt)
	ask.Node = id
	n.flood(ask, 0)
}

// SendDatagram sends a message of up to MaxDatagram bytes to another node's
// daemon, wrapped, on a trusted path and free of charge. It may be lost; with
// no route it is, and one is sought for the next try.
func (n *Node) SendDatagram(now time.Time, to wire.NodeID, payload []byte) {
	n.clock.Advance(now)
	if d := n.byID[to]; d != nil {
		if s, ok := n.senderFor(d, n.daemon).Sender.(*trusted.Sender); ok && s.Readiness() == strategy.Ready {
			s.SendDatagram(payload)
			return
		}
	}
	n.out.Drop(output.NoRoute)
	n.seek(&held{class: n.daemon, packet: ip.Packet{Dst: identity.IPv6(n.settings.Prefix6, to)}}, &lack{})
}
