package forward

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire/ip"
)

// A gateway without NAT, or a route back from upstream, sends packets out and never sees an answer.
// But so does one whose clients ask only dead hosts. So before it says anything, it sends pings of its
// own the same way and from the same address, to places that should answer. Any answer clears it.

const (
	// leastUnanswered is how many requests must go unanswered before the gateway sends its pings.
	leastUnanswered = 3
	probeRounds     = 3
	probePeriod     = time.Second
	// While the trouble stands, the pings go on more slowly, so that it ends when its cause does.
	slowProbePeriod = 3 * time.Second
	// answerHolds is how long after an answer nothing is counted, and requestMemory how long a request is.
	answerHolds   = 5 * time.Second
	requestMemory = 5 * time.Minute
	mostWatched   = 64

	// probeMark is the upper half of a probe's ip.EchoID, less its round.
	probeMark = 0x8800
	// hostTTL is that of a packet which this host has made, and not forwarded.
	hostTTL = 64
	// nextHopTTL lets a ping through this host, and has the next router answer that it has expired.
	nextHopTTL = 2
)

// ReturnCheck finds out whether anything comes back for the packets that leave the mesh by this node's default route.
type ReturnCheck struct {
	// Upstream lists addresses beyond the uplink that should answer a ping, such as its next hop.
	Upstream []netip.Addr

	forwarder *Forwarder
	watched   []*returnWatch
	serial    uint8
}

// returnWatch is the check of one network, since a NAT rule may cover one and not another.
type returnWatch struct {
	network    netip.Prefix
	unanswered []request
	asked      time.Time // when a packet last left
	answered   time.Time // when one last came back
	answerer   netip.Addr
	rounds     int // of pings since then
	timer      *clock.Timer
}

type request struct{ src, dst netip.Addr }

// left takes a packet from origin that is about to be written to the TUN.
func (c *ReturnCheck) left(origin *peers.Peer, p *ip.Packet) {
	if !c.outside(p.Dst) {
		return
	}
	w, now := c.watchFor(origin, p.Src), c.forwarder.env.Clock.Now()
	if w == nil {
		return
	}
	if now.Sub(w.asked) > requestMemory {
		w.unanswered = nil
	}
	if w.asked = now; len(w.unanswered) == leastUnanswered || now.Sub(w.answered) < answerHolds || !w.counts(p) {
		return
	}
	if w.unanswered = append(w.unanswered, request{p.Src, p.Dst}); len(w.unanswered) == leastUnanswered {
		w.timer.Set(probePeriod)
	}
}

// counts reports whether a packet is a new request. One for a host that has been asked already counts only
// if it must be answered, and only until the gateway has been seen to work: that host may simply be down.
func (w *returnWatch) counts(p *ip.Packet) bool {
	if !slices.ContainsFunc(w.unanswered, func(r request) bool { return r.dst == p.Dst }) {
		return true
	}
	const dns = 53
	_, ping := p.Ping()
	_, port, _ := p.Ports()
	return w.answered.IsZero() && (ping || p.Syn() || port == dns)
}

// outside reports whether only a default route that this node announces covers addr.
func (c *ReturnCheck) outside(addr netip.Addr) (covered bool) {
	if c.forwarder.below.Plan.InMesh(addr) {
		return false
	}
	for _, prefix := range c.forwarder.below.Self.Statement().Prefixes {
		if prefix.Contains(addr) {
			if prefix.Bits() > 0 {
				return false
			}
			covered = true
		}
	}
	return covered
}

func (c *ReturnCheck) find(addr netip.Addr) *returnWatch {
	if i := slices.IndexFunc(c.watched, func(w *returnWatch) bool { return w.network.Contains(addr) }); i >= 0 {
		return c.watched[i]
	}
	return nil
}

// watchFor returns the watch on the network of an address that origin reaches, or nil if there is no room for one.
func (c *ReturnCheck) watchFor(origin *peers.Peer, src netip.Addr) *returnWatch {
	if w := c.find(src); w != nil {
		return w
	}
	env, plan := c.forwarder.env, c.forwarder.below.Plan
	c.watched = slices.DeleteFunc(c.watched, func(w *returnWatch) bool {
		return len(c.watched) == mostWatched && env.Clock.Since(w.asked) > requestMemory && !w.timer.Pending()
	})
	networks := append([]netip.Prefix{plan.Prefix4, plan.Prefix6}, origin.Claimed...)
	i := slices.IndexFunc(networks, func(n netip.Prefix) bool { return n.Bits() > 0 && n.Contains(src) })
	if i < 0 || len(c.watched) == mostWatched {
		return nil
	}
	w := &returnWatch{network: networks[i]}
	w.timer = env.Clock.NewTimer(func() { c.probe(w) })
	c.watched = append(c.watched, w)
	return w
}

// probe sends a round of pings, and reports the trouble once enough rounds have gone unanswered.
func (c *ReturnCheck) probe(w *returnWatch) {
	env, last := c.forwarder.env, w.unanswered[len(w.unanswered)-1]
	if env.Clock.Since(w.asked) > requestMemory || !c.outside(last.dst) {
		c.settle(w)
		return
	}
	if w.timer.Set(probePeriod); w.rounds >= probeRounds {
		env.Troubles.Report(trouble.NoReturn{Network: w.network, HasNAT: c.forwarder.below.Plan.SharesUplink}, trouble.Terms{While: w.timer.Pending})
		w.timer.Set(slowProbePeriod)
	}
	// Connection tracking decides on NAT once for each identifier, so each round has its own.
	w.rounds, c.serial = w.rounds+1, c.serial+1
	id := probeID(c.serial)
	env.Out.Deliver(ip.Echo(last.src, last.dst, id, nextHopTTL))
	for _, target := range append(slices.Clone(c.Upstream), w.answerer) {
		if target.Is4() == last.src.Is4() && target.IsGlobalUnicast() {
			env.Out.Deliver(ip.Echo(last.src, target, id, hostTTL))
		}
	}
}

// probeID makes both halves of the id from a serial, so that a client's own ping is hardly ever taken for a probe.
func probeID(serial uint8) ip.EchoID {
	half := probeMark | ip.EchoID(serial)
	return half<<16 | half ^ 0xffff
}

// returned takes a packet from the TUN, and reports whether it answers a probe, and so ends here.
func (c *ReturnCheck) returned(p *ip.Packet) (probe bool) {
	w := c.find(p.Dst)
	if w == nil {
		return false
	}
	id, answers := p.AnswersPing()
	probe = answers && id == probeID(uint8(id>>16))
	switch {
	case c.forwarder.below.Plan.InMesh(p.Src):
	case !probe && !c.outside(p.Src): // the next hop may be on a LAN that this node announces
	case p.TTL == hostTTL: // the gateway's own uplink address answers without NAT
		if w.rounds == 0 {
			c.settle(w)
		}
	default:
		if w.answered = c.forwarder.env.Clock.Now(); !probe {
			w.answerer = p.Src
		}
		c.settle(w)
	}
	return probe
}

func (c *ReturnCheck) settle(w *returnWatch) {
	w.unanswered, w.rounds = w.unanswered[:0], 0
	w.timer.Stop()
}
