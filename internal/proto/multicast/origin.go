package multicast

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

const (
	maxHeld = 256
	// maxCopies is how many listeners are each sent an encrypted copy of a packet.
	maxCopies = 16

	// A survey is due when the packets since the last flood, times the seconds since, come to
	// surveyDebt. A fast flow thus mends soon, and a slow one spends few of its packets on floods.
	surveyDebt                    = 40
	quickestSurvey, slowestSurvey = time.Second, 30 * time.Second
	// callPause is the least time between a flood and the next one for new listeners.
	callPause = 200 * time.Millisecond
	// streamLife keeps numbers from running out, and a stream from being older than other nodes remember.
	streamLife = time.Hour
)

// sender is the router's state as an origin.
type sender struct {
	held       []*held // oldest first
	lastStream wire.SeqNo
}

// held is a packet of this node's own, for as long as a new listener may have it.
type held struct {
	packet  []byte
	group   netip.Addr
	private bool
	at      time.Time

	cast   bool          // it has been given to its flow
	copied []*peers.Peer // those that have been sent a copy
	spent  bool          // it has been charged to the ration
}

// source is what only the origin keeps of a flow.
type source struct {
	listeners      []*peers.Peer
	began, flooded time.Time
	sinceFlood     int          // packets
	call           *clock.Timer // is pending while a new listener has had no flood
}

// Send takes a multicast packet from the host. A private one leaves only encrypted.
func (r *Router) Send(p *ip.Packet, private bool) {
	if !carried(p) || !r.self.Reaches(p.Src) {
		r.env.Out.Drop(output.NotAccepted)
		return
	}
	h := &held{packet: slices.Clone(p.Raw), group: p.Dst, private: private, at: r.env.Clock.Now()}
	if !r.offer(h, r.host.Listeners(p.Dst)) {
		return
	}
	if len(r.held) == maxHeld {
		r.releaseOldest()
	}
	r.held = append(r.held, h)
	r.sweeper.Within(joinWait)
}

// ListenersChanged has the latest packets offered to the nodes that have just joined, once the event that brought the news is over.
func (r *Router) ListenersChanged() {
	if len(r.held) > 0 {
		r.offerer.Within(0)
	}
}

func (r *Router) offerHeld() {
	r.expireHeld()
	listeners := map[netip.Addr][]*peers.Peer{}
	r.held = slices.DeleteFunc(r.held, func(h *held) bool {
		if _, known := listeners[h.group]; !known {
			listeners[h.group] = r.host.Listeners(h.group)
		}
		return !r.offer(h, listeners[h.group])
	})
}

func (r *Router) releaseOldest() {
	if !r.held[0].spent {
		r.env.Out.Drop(output.NoListener)
	}
	r.held[0], r.held = nil, r.held[1:]
}

func (r *Router) expireHeld() {
	for len(r.held) > 0 && r.env.Clock.Since(r.held[0].at) >= joinWait {
		r.releaseOldest()
	}
}

// offer sends a packet to those of the listeners that have not had it. It reports false if it has dropped the packet instead.
func (r *Router) offer(h *held, listeners []*peers.Peer) bool {
	var plain, secret []*peers.Peer
	for _, p := range listeners {
		switch {
		case !p.Can(wire.Multicasts):
		case h.private || p.Can(wire.WantsEncryption):
			secret = append(secret, p)
		default:
			plain = append(plain, p)
		}
	}
	if len(plain)+len(secret) > 0 && !r.charge(h) {
		return false
	}
	r.copyTo(h, secret)
	switch f := r.byKey[flowKey{r.self.ID(), h.group}]; {
	case len(plain) > 0 && !h.cast:
		h.cast, f = true, r.ownFlow(h.group)
		f.follow(plain)
		f.originate(h.packet)
	case f != nil && !h.private:
		f.follow(plain)
	}
	return true
}

// charge takes a packet from the node's own ration, once.
func (r *Router) charge(h *held) bool {
	if h.spent {
		return true
	}
	ration := r.links.ScarcestMedium().Multicast
	if h.spent = r.rations.mayOriginate(r.env.Clock.Now(), ration, len(h.packet)); h.spent {
		r.env.Out.Count(output.MulticastSent)
		return true
	}
	r.env.Out.Drop(output.MulticastRationed)
	r.env.Troubles.Report(trouble.MulticastRationed{Packets: int(ration.Packets.PerSecond), Bytes: int(ration.Bytes.PerSecond)}, trouble.Overflow)
	return false
}

func (r *Router) copyTo(h *held, listeners []*peers.Peer) {
	for _, p := range listeners {
		switch {
		case slices.Contains(h.copied, p):
		case len(h.copied) == maxCopies:
			r.env.Out.Drop(output.TableFull)
			r.env.Troubles.Report(trouble.Full{Table: trouble.EncryptedListeners, Size: maxCopies}, trouble.Terms{Lasts: time.Minute})
		default:
			h.copied = append(h.copied, p)
			r.env.Out.Count(output.MulticastCopies)
			r.host.Copy(h.packet, p)
		}
	}
}

// ownFlow returns the flow on which the node's next packet to a group goes.
func (r *Router) ownFlow(group netip.Addr) *flow {
	seq, c := r.self.Statement().Seq, r.env.Clock
	f := r.byKey[flowKey{r.self.ID(), group}]
	if f != nil && c.Since(f.source.began) < streamLife && seq < f.Stream+streamDrift/2 {
		return f
	}
	r.lastStream = max(seq, r.lastStream+1)
	f = r.open(wire.GroupFlow{Origin: r.self.ID(), Group: group, Stream: r.lastStream}, nil, 0)
	f.source = &source{began: c.Now(), call: c.NewTimer(func() { f.originate(nil) })}
	return f
}

// follow takes the group's listeners. A new one is called by a flood: the next packet, or an empty one if that is too long in coming.
func (f *flow) follow(listeners []*peers.Peer) {
	s := f.source
	if slices.Equal(listeners, s.listeners) {
		return
	}
	if slices.ContainsFunc(listeners, func(p *peers.Peer) bool { return !slices.Contains(s.listeners, p) }) {
		s.call.Within(callPause - min(f.r.env.Clock.Since(s.flooded), callPause))
	}
	s.listeners = listeners
}

// originate signs and sends the flow's next packet.
func (f *flow) originate(payload []byte) {
	s, c := f.source, f.r.env.Clock
	elapsed := c.Since(s.flooded)
	calls := payload == nil || s.call.Pending() && elapsed >= callPause
	due := elapsed >= slowestSurvey || elapsed >= quickestSurvey && float64(s.sinceFlood)*elapsed.Seconds() >= surveyDebt
	signed := wire.GroupPacket{
		GroupFlow: f.GroupFlow, Number: uint32(f.seen.Next()), Payload: payload,
		Flood: calls || due, Survey: due && !calls && s.sinceFlood > 0, Recent: uint8(len(f.young(catchUp))),
	}
	if s.sinceFlood++; signed.Flood {
		s.flooded, s.sinceFlood = c.Now(), 0
		s.call.Stop()
	}
	f.enqueue(f.keep(f.r.env.Keys.SignPacket(signed)))
}
