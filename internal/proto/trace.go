package proto

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategy"
	"meshd/internal/trust"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

const (
	maxTraces = 8
	// Each step of a trace is tried every traceRetry, for as long as a discovery takes.
	traceRetry = 250 * time.Millisecond
)

// Trace is the path that the default class's packets take to an address. It is
// found by a fetch that each relay sends on as it does such packets, and then
// each hop is timed by a fetch of its own. The node fills it in as answers come.
type Trace struct {
	Target   netip.Addr
	Strategy strategy.Name
	Hops     []TraceHop
	// Done is set at the end, and Failure too if the target was not reached.
	Done    bool
	Failure string

	route wire.Route // asked along in this step
	step  int        // 0 finds the path; after that, the hop being timed, from 1
	asked time.Time
	until time.Time
	timer *clock.Timer
}

// TraceHop is one hop of a Trace. Its trust and quality are by the node before it.
type TraceHop struct {
	ID      wire.NodeID
	Trust   trust.Trust
	Quality float64
	Blamed  bool          // this node blames the link
	RTT     time.Duration // from this node; zero if the hop did not answer
}

// Find returns the addresses of the known nodes that have that name, or whose id starts with the text.
func (n *Node) Find(text string) (found []netip.Addr) {
	var id wire.NodeID
	if id.UnmarshalText([]byte(text)) == nil {
		return []netip.Addr{identity.IPv6(n.settings.Prefix6, id)}
	}
	for _, d := range n.destinations {
		if full := d.id.String(); string(d.statement.Name) == text || len(text) >= 4 && len(text) < len(full) && full[:len(text)] == text {
			found = append(found, identity.IPv6(n.settings.Prefix6, d.id))
		}
	}
	return found
}

// StartTrace starts a trace. The driver may read it between events, until it is Done.
func (n *Node) StartTrace(now time.Time, target netip.Addr) *Trace {
	n.clock.Advance(now)
	t := &Trace{Target: target, Strategy: n.fallback.Strategy, until: now.Add(n.patience() + time.Second)}
	switch {
	case n.holds(target):
		t.Done, t.Failure = true, "that is this node's own address"
	case !n.accepts(target):
		t.Done, t.Failure = true, "that address is not in the mesh, nor in a range that this node accepts"
	case len(n.traces) == maxTraces:
		t.Done, t.Failure = true, "too many traces are running"
	default:
		n.traces = append(n.traces, t)
		t.timer = n.clock.After(0, func() { n.advanceTrace(t) })
	}
	return t
}

func (n *Node) endTrace(t *Trace, failure string) {
	t.timer.Stop()
	t.Done, t.Failure = true, failure
	n.traces = slices.DeleteFunc(n.traces, func(other *Trace) bool { return other == t })
}

func (n *Node) advanceTrace(t *Trace) {
	now := n.clock.Now()
	if now.After(t.until) && t.step == 0 {
		n.endTrace(t, "no route was found, or nothing came back along it")
		return
	}
	if now.After(t.until) {
		t.step, t.until = t.step+1, now.Add(2*traceRetry)
	}
	if t.step > len(t.Hops) {
		n.endTrace(t, "")
		return
	}
	t.timer.Set(traceRetry)
	follow := false
	if t.step == 0 {
		if t.route, follow = n.wayTo(t.Target); t.route == nil {
			t.timer.Set(holdPeriod)
			return
		}
	} else {
		t.route = wire.Route{n.id}
		for _, hop := range t.Hops[:t.step] {
			t.route = append(t.route, hop.ID)
		}
	}
	if via := n.links.To(t.route[1]); via != nil {
		t.asked = now
		n.out.Count(output.Fetches)
		via.Deliver(&wire.Fetch{Route: t.route, Path: wire.Path{From: n.id}, Follow: follow})
	}
}

// wayTo returns the route that the default class takes to an address, and
// whether relays choose the way. With none, it starts a discovery.
func (n *Node) wayTo(addr netip.Addr) (route wire.Route, plain bool) {
	why := &lack{claim: n.lookup(addr)}
	if why.claim != nil {
		d := why.claim.owners[0]
		why.destination = d
		if n.fallback.Plain() && n.heldBy(d, addr) && !d.divert {
			if n.carry(d, true); d.Active != nil {
				return d.Active.Route(), true
			}
		} else {
			for _, p := range n.describeSender(d, n.senderFor(d, n.classTo(d, n.fallback))).Paths {
				if way := append(wire.Route{n.id}, p.Nodes...); p.Active {
					return withoutLoops(way), false
				}
			}
		}
	}
	n.seek(&held{class: n.fallback, packet: ip.Packet{Dst: addr}}, why)
	return nil, false
}

// withoutLoops cuts out the stretches between two visits to a node, as a split path may have.
func withoutLoops(way wire.Route) (route wire.Route) {
	for _, id := range way {
		if i := slices.Index(route, id); i >= 0 {
			route = route[:i]
		}
		route = append(route, id)
	}
	return route
}

// traced takes the reply to a fetch of this node's, in case a trace waits for it.
func (n *Node) traced(r *wire.Reply) {
	for _, t := range n.traces {
		switch {
		case t.route == nil || r.Answers != 0 || r.Path.End() != t.route[len(t.route)-1]:
			continue
		case t.step == 0:
			for i, hop := range r.Path.Hops {
				link := wire.Path{From: r.Path.Node(i), Hops: []wire.Hop{hop}}
				t.Hops = append(t.Hops, TraceHop{
					ID: hop.To, Trust: trust.FromPercent(hop.Out.Trust), Quality: hop.Out.Quality.Float(), Blamed: n.policy.Trust(link) < wire.FullTrust,
				})
			}
		default:
			t.Hops[t.step-1].RTT = max(n.clock.Since(t.asked), time.Microsecond)
		}
		t.route, t.step, t.until = nil, t.step+1, n.clock.Now().Add(2*traceRetry)
		t.timer.Set(0)
	}
}
