package proto

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

const (
	maxHeld        = 2048
	maxHeldPerHost = 512
	maxSearches    = 512

	// Request n of a discovery is given n times retryStep. After the last, a
	// destination that is still wanted is asked for every slowRetry.
	retryStep = 300 * time.Millisecond
	slowRetry = 2 * time.Second
	// While many floods pass, replies are slow, and another flood would make them slower.
	leastYield   = 40 * time.Millisecond
	longestYield = 4 * time.Second
	// transitHold is how long a relay keeps a packet, in case its route comes back.
	transitHold = time.Second
	holdPeriod  = 50 * time.Millisecond
	// searchMemory is how long a search is kept after a packet last waited for it.
	searchMemory = 5 * time.Second
	// nearerMemory is how long it is believed that nobody announces a private network.
	nearerMemory = time.Minute
)

// lack is why a packet must wait.
type lack struct {
	transit     bool         // only a packet's source floods for it
	claim       *claim       // nil if nobody is known to have the address
	destination *destination // its owner
	readiness   strategy.Readiness
}

type held struct {
	packet ip.Packet
	class  *Class
	until  time.Time
	search *search
}

// search is one route discovery, with its retries.
type search struct {
	scope        netip.Prefix
	class        *Class
	attempts     int
	rings        int           // how many of them went only part of the way
	next         time.Time     // of the next attempt
	yield        time.Duration // how much later that is for each flood that has passed lately
	wanted       time.Time
	done, failed bool
}

type holding struct {
	current   ip.Packet // the one being dispatched
	held      []held    // oldest first
	perHost   map[netip.Addr]int
	searches  []*search
	askedFor  map[netip.Prefix]time.Time // private networks: see maybeNearer
	releaser  *clock.Timer
	refusals  clock.Bucket
	fetches   clock.Buckets[*link.Link]
	unknown   clock.Buckets[*link.Link]
	breakages clock.Buckets[wire.NodeID]
}

func (n *Node) startHolding() {
	n.perHost, n.askedFor = map[netip.Addr]int{}, map[netip.Prefix]time.Time{}
	n.releaser = n.clock.NewTimer(n.retryHeld)
}

// patience is how long all the requests of a discovery take.
func (n *Node) patience() time.Duration {
	return retryStep * time.Duration((n.settings.Retries+1)*(n.settings.Retries+2)/2)
}

func (n *Node) hold(p *ip.Packet, class *Class, why *lack) {
	if len(n.held) >= maxHeld || n.perHost[p.Dst] >= maxHeldPerHost {
		n.out.Drop(output.HoldFull)
		return
	}
	h := held{class: class, until: n.clock.Now().Add(n.patience())}
	if why.transit {
		h.until = n.clock.Now().Add(transitHold)
	}
	h.packet, _ = ip.Parse(slices.Clone(p.Raw))
	if n.seek(&h, why); h.hopeless(why) {
		n.abandon(&h, why)
		return
	}
	n.held = append(n.held, h)
	n.perHost[p.Dst]++
	n.releaser.Within(holdPeriod)
}

// release has the held packets tried again, because a route may have appeared.
func (n *Node) release() {
	if len(n.held) > 0 {
		n.releaser.Within(0)
	}
}

func (n *Node) retryHeld() {
	kept := n.held[:0]
	for _, h := range n.held {
		n.current = h.packet
		why := n.dispatch(&n.current, h.class)
		switch {
		case why == nil && h.search != nil:
			h.search.done = true
		case why != nil && n.mayWait(&h) && !h.hopeless(why):
			n.seek(&h, why)
			kept = append(kept, h)
			continue
		case why != nil:
			n.abandon(&h, why)
		}
		if n.perHost[h.packet.Dst]--; n.perHost[h.packet.Dst] == 0 {
			delete(n.perHost, h.packet.Dst)
		}
	}
	clear(n.held[len(kept):])
	if n.held = kept; len(kept) > 0 {
		n.releaser.Set(holdPeriod)
	} else {
		n.held = nil
	}
}

// mayWait gives a discovery twice its time while the floods of others slow it down.
func (n *Node) mayWait(h *held) bool {
	late := n.clock.Since(h.until)
	return late < 0 || late < n.patience() && h.search != nil && n.crowdedAir() &&
		slices.ContainsFunc(n.recent[len(n.recent)-manyFloods:], func(f *flood) bool { return f.Origin != n.id })
}

// yields reports whether an attempt that is due should wait for the floods that are passing.
func (n *Node) yields(s *search) bool {
	floods := n.lateFloods()
	return floods >= manyFloods && n.clock.Since(s.next) < min(s.yield*time.Duration(floods), longestYield)
}

// seek does what may get a held packet its route.
func (n *Node) seek(h *held, why *lack) {
	d, now := why.destination, n.clock.Now()
	if why.claim != nil {
		n.challenge(why.claim)
	}
	if why.transit || why.readiness == strategy.Repairing || d != nil && n.fetching(d) {
		return
	}
	if h.search == nil || h.search.done {
		if h.search = n.searchFor(n.scope(h.packet.Dst, why.claim), h.class); h.search == nil {
			return
		}
	}
	s := h.search
	if s.wanted = now; now.Before(s.next) || n.yields(s) {
		return
	}
	n.renewPolicy()
	ask, ring := n.askFor(h.class, s.attempts)
	for d != nil && ring > 0 && len(d.Paths) > 0 && int(ask.Radius) < len(d.Paths[0].Hops) { // it was farther away than that
		s.attempts, s.rings = s.attempts+1, s.rings+1
		ask, ring = n.askFor(h.class, s.attempts)
	}
	ask.Address = h.packet.Dst
	var beyond wire.SeqNo
	if d != nil {
		ask.Node = d.id
		ask.Direct = ask.Direct || len(d.Paths) > 0 // the relays' routes may have failed as ours did
		if d.Advertised {
			beyond = d.Distance.Seq
		}
	}
	if n.flood(ask, beyond) {
		n.attempted(s, ring)
	}
}

func (n *Node) attempted(s *search, ring time.Duration) {
	if s.attempts++; s.next.IsZero() {
		n.out.Count(output.Discoveries)
	}
	wait := retryStep * time.Duration(s.attempts-s.rings)
	if ring > 0 {
		wait = ring
		s.rings++
	} else if s.attempts-s.rings > n.settings.Retries+1 {
		wait = slowRetry
	}
	s.next = n.clock.Now().Add(wait)
	s.yield = leastYield + n.env.Jitter(2*leastYield)
}

// hopeless reports whether a packet's class refuses every path that a whole flood has found.
func (h *held) hopeless(why *lack) bool {
	return why.readiness == strategy.Refused && h.search != nil && h.search.attempts-h.search.rings > 2
}

// abandon gives up on a packet.
func (n *Node) abandon(h *held, why *lack) {
	switch {
	case why.transit:
		n.out.Drop(output.NoRoute)
	case why.readiness == strategy.Refused:
		n.out.Drop(output.Refused)
		n.refuse(&h.packet, ip.Prohibited)
	default:
		n.out.Drop(output.NoRoute)
		n.refuse(&h.packet, ip.Unreachable)
	}
	if h.search != nil && !h.search.failed {
		h.search.failed = true
		n.out.Count(output.FailedDiscoveries)
	}
}

func (n *Node) searchFor(scope netip.Prefix, class *Class) *search {
	n.searches = slices.DeleteFunc(n.searches, func(s *search) bool { return s.done || n.clock.Since(s.wanted) > searchMemory })
	if i := slices.IndexFunc(n.searches, func(s *search) bool { return s.scope == scope && s.class == class }); i >= 0 {
		return n.searches[i]
	}
	if len(n.searches) == maxSearches {
		return nil
	}
	n.searches = append(n.searches, &search{scope: scope, class: class})
	return n.searches[len(n.searches)-1]
}

// scope returns the addresses that one discovery is expected to settle along with addr.
func (n *Node) scope(addr netip.Addr, c *claim) netip.Prefix {
	switch {
	case c != nil:
		return c.prefix
	case n.settings.InMesh(addr):
		return host(addr)
	case addr.IsPrivate() || n.acceptsNarrowly(addr):
		return subnet(addr)
	}
	return netip.PrefixFrom(addr, 0).Masked()
}

func subnet(addr netip.Addr) netip.Prefix {
	if addr.Is4() {
		return netip.PrefixFrom(addr, 24).Masked()
	}
	return netip.PrefixFrom(addr, 64).Masked()
}

func (n *Node) acceptsNarrowly(addr netip.Addr) bool {
	return slices.ContainsFunc(n.settings.Accept, func(p netip.Prefix) bool { return p.Bits() > 0 && p.Contains(addr) })
}

// maybeNearer reports whether a packet that a gateway would take should wait a
// moment, in case some node announces its network. Only private networks, and
// ranges that are accepted by name, are worth that.
func (n *Node) maybeNearer(c *claim, addr netip.Addr) bool {
	if c.prefix.Bits() > 0 || !addr.IsPrivate() && !n.acceptsNarrowly(addr) {
		return false
	}
	asked, ok := n.askedFor[subnet(addr)]
	if !ok {
		if len(n.askedFor) >= maxSearches {
			return false
		}
		n.askedFor[subnet(addr)] = n.clock.Now()
		n.clock.After(nearerMemory, func() { delete(n.askedFor, subnet(addr)) })
	}
	return !ok || n.clock.Since(asked) < retryStep
}
