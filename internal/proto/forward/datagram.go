package forward

import (
	"slices"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

const (
	mostWaitingDatagrams = 64
	datagramWait         = time.Second
)

// waitingDatagram has a route, and waits for a session.
type waitingDatagram struct {
	to      wire.NodeID
	payload []byte
	until   time.Time
}

// Datagram sends a message to another node's daemon. With no route it is lost, and one is sought for the next try.
func (f *Forwarder) Datagram(to wire.NodeID, payload []byte) {
	switch {
	case f.sendDatagram(to, payload):
	case len(f.waiting) == mostWaitingDatagrams:
		f.env.Out.Drop(output.HoldFull)
	default:
		f.waiting = append(f.waiting, waitingDatagram{to, slices.Clone(payload), f.env.Clock.Now().Add(datagramWait)})
		f.releaser.Within(HoldPeriod)
	}
}

// sendDatagram sends or drops a datagram, or else reports false because it must wait for a session.
func (f *Forwarder) sendDatagram(to wire.NodeID, payload []byte) bool {
	switch s, d := f.datagramSender(to), f.below.Routes.ToNode(to); {
	case s == nil:
		f.env.Out.Drop(output.NoRoute)
	case f.below.Classes.Default().Encrypt && !d.Can(wire.Decrypts):
		f.cannotDecrypt(d.Peer)
	case !f.secured(d, s):
		return false
	default:
		s.SendContent(wire.Content{Datagram: payload})
	}
	return true
}

func (f *Forwarder) retryDatagrams() {
	f.waiting = slices.DeleteFunc(f.waiting, func(w waitingDatagram) bool {
		if f.env.Clock.Now().After(w.until) {
			f.env.Out.Drop(output.NoSession)
			return true
		}
		return f.sendDatagram(w.to, w.payload)
	})
	if len(f.waiting) > 0 {
		f.releaser.Within(HoldPeriod)
	}
}

// datagramSender returns a ready sender of the daemon's own messages to a node. Without one, it seeks a route and returns nil.
func (f *Forwarder) datagramSender(to wire.NodeID) *Sender {
	if d := f.below.Routes.ToNode(to); d != nil {
		if s := f.senderFor(d, f.datagrams); s.Readiness() == strategy.Ready {
			return s
		}
	}
	f.seek(&held{class: f.datagrams, packet: ip.Packet{Dst: f.below.Plan.Of(to)}}, &lack{})
	return nil
}
