package forward

import (
	"slices"
	"time"

	"meshd/internal/proto/discovery"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/session"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/traffic"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire/ip"
)

const (
	maxHeld        = 2048
	maxHeldPerHost = 512

	// transitHold is how long a relay keeps a packet, in case its route comes back.
	transitHold = time.Second
	// partitionHold is how long a packet that must arrive waits for a known node, where nodes move out of reach and back.
	partitionHold = 15 * time.Second
	// HoldPeriod is how often a packet that lacks a route is tried again.
	HoldPeriod = 50 * time.Millisecond
)

// lack is why a packet must wait.
type lack struct {
	transit       bool                 // only a packet's source floods for it
	claim         *peers.Claim         // nil if nobody is known to have the address
	destination   *routing.Destination // its owner
	readiness     strategy.Readiness
	unsecured     *Sender // is ready, and lacks only a session
	cannotDecrypt bool    // the owner is refused for that
}

type held struct {
	packet ip.Packet
	class  *traffic.Class
	until  time.Time
	search *discovery.Search
}

// Held returns how many packets wait for a route.
func (f *Forwarder) Held() int { return len(f.held) }

func (f *Forwarder) hold(p *ip.Packet, class *traffic.Class, why *lack) {
	if why.unsecured != nil {
		f.initiate(why.destination, why.unsecured, session.StandInAfter)
	}
	if f.perHost[p.Dst] >= maxHeldPerHost {
		f.env.Out.Drop(output.HoldFull)
		return
	}
	if len(f.held) >= maxHeld {
		f.env.Troubles.Report(trouble.Full{Table: trouble.HeldPackets, Size: maxHeld}, trouble.Overflow)
		f.shed()
	}
	h := held{class: class, until: f.env.Clock.Now().Add(f.below.Seeker.Patience())}
	switch {
	case why.transit && f.below.Links.ScarcestMedium().Fleeting: // another link soon turns up, so it waits as long as a source would
	case why.transit:
		h.until = f.env.Clock.Now().Add(transitHold)
	case why.destination != nil && f.sharesRoute(why.destination, class):
		h.until = f.env.Clock.Now().Add(max(partitionHold, f.below.Seeker.Patience()))
	}
	h.packet, _ = ip.Parse(slices.Clone(p.Raw))
	h.packet.Dst = p.Dst // see Copy
	if f.seek(&h, why); h.hopeless(why) {
		f.abandon(&h, why)
		return
	}
	f.held = append(f.held, h)
	f.perHost[p.Dst]++
	f.releaser.Within(HoldPeriod)
}

// Release has the held packets tried again, because a route or a session may have appeared.
func (f *Forwarder) Release() {
	if len(f.held)+len(f.waiting) > 0 {
		f.releaser.Within(0)
	}
}

func (f *Forwarder) retryHeld() {
	kept := f.held[:0]
	for _, h := range f.held {
		f.current = h.packet
		switch why := f.dispatch(&f.current, h.class); {
		case why == nil:
			f.below.Seeker.Succeed(h.search)
		case f.mayWait(&h) && !h.hopeless(why):
			f.seek(&h, why)
			kept = append(kept, h)
			continue
		default:
			f.abandon(&h, why)
		}
		f.uncount(&h)
	}
	clear(f.held[len(kept):])
	if f.held = kept; len(kept) > 0 {
		f.releaser.Set(HoldPeriod)
	} else {
		f.held = nil
	}
	f.retryDatagrams()
}

func (f *Forwarder) uncount(h *held) {
	if f.perHost[h.packet.Dst]--; f.perHost[h.packet.Dst] == 0 {
		delete(f.perHost, h.packet.Dst)
	}
}

// mayWait gives a search twice its time while the floods of others slow it down.
func (f *Forwarder) mayWait(h *held) bool {
	late := f.env.Clock.Since(h.until)
	return late < 0 || late < f.below.Seeker.Patience() && f.below.Seeker.Delayed(h.search)
}

// seek does what may get a held packet its route.
func (f *Forwarder) seek(h *held, why *lack) {
	if why.claim != nil {
		f.below.Seeker.Challenge(why.claim)
	}
	if why.unsecured != nil {
		f.below.Seeker.Succeed(h.search)
		h.search = nil
	} else if !why.transit && why.readiness != strategy.Repairing {
		h.search = f.below.Seeker.Seek(h.search, discovery.Need{
			Source: h.packet.Src, Address: h.packet.Dst, Class: h.class, Claim: why.claim, Destination: why.destination,
		})
	}
}

// hopeless reports whether a packet's class refuses every path that a whole flood has found.
func (h *held) hopeless(why *lack) bool {
	return why.readiness == strategy.Refused && h.search.Thorough()
}

// abandon gives up on a packet.
func (f *Forwarder) abandon(h *held, why *lack) {
	switch {
	case why.transit:
		f.env.Out.Drop(output.NoRoute)
	case why.cannotDecrypt:
		f.cannotDecrypt(why.destination.Peer)
		f.refuse(&h.packet, ip.Unreachable)
	case why.unsecured != nil:
		f.env.Out.Drop(output.NoSession)
		f.refuse(&h.packet, ip.Unreachable)
	case why.readiness == strategy.Refused:
		f.env.Out.Drop(output.Refused)
		f.refuse(&h.packet, ip.Prohibited)
	default:
		f.env.Out.Drop(output.NoRoute)
		f.refuse(&h.packet, ip.Unreachable)
	}
	f.below.Seeker.Fail(h.search)
}
