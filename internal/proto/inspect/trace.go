package inspect

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/forward"
	"meshd/internal/proto/strategy"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const (
	maxTraces = 8
	// The path is asked for every traceRetry, for as long as a discovery takes. Its round trip may take slowestPath.
	traceRetry  = 250 * time.Millisecond
	slowestPath = 3 * time.Second
)

// Trace is the path that the default class's packets take to an address. It is
// found by a fetch that each relay sends on as it does such packets, and then
// each hop is timed by a fetch of its own. The node fills it in as answers come.
type Trace struct {
	Target    netip.Addr
	Strategy  strategy.Name
	Encrypted bool
	Hops      []TraceHop
	// Done is set at the end, and Failure too if packets would not reach the target.
	Done    bool
	Failure string

	route wire.Route // asked along in this step
	step  int        // 0 finds the path; after that, the hop being timed, from 1
	// first and asked are when the first fetch of the trace was sent, and the latest.
	first, asked time.Time
	retry        time.Duration // the wait for an answer in this step
	until        time.Time
	timer        *clock.Timer
}

// TraceHop is one hop of a Trace. Its trust and quality are by the node before it.
type TraceHop struct {
	ID      wire.NodeID
	Trust   trust.Trust
	Quality float64
	wire.Performance
	Blamed bool          // this node blames the link
	RTT    time.Duration // from this node; zero if the hop did not answer
}

// Find returns the addresses of the known nodes that have that name, or whose id starts with the text.
// Dormant nodes count only if no other matches, since a reflashed node leaves its name on its old key.
func (n *Inspector) Find(text string) []netip.Addr {
	text = strings.ToLower(text)
	var id wire.NodeID
	if id.UnmarshalText([]byte(text)) == nil {
		return []netip.Addr{n.Plan.Of(id)}
	}
	var found, dormant []netip.Addr
	for _, d := range n.Peers.All() {
		switch abbreviates := len(text) >= 4 && strings.HasPrefix(d.ID.String(), text); {
		case !abbreviates && !strings.EqualFold(string(d.Statement.Name), text):
		case d.Dormant():
			dormant = append(dormant, n.Plan.Of(d.ID))
		default:
			found = append(found, n.Plan.Of(d.ID))
		}
	}
	if len(found) == 0 {
		return dormant
	}
	return found
}

// StartTrace starts a trace. The driver may read it between events, until it is Done.
func (n *Inspector) StartTrace(target netip.Addr) *Trace {
	now := n.Links.Clock.Now()
	t := &Trace{Target: target, Strategy: n.Classes.Default().Strategy, retry: traceRetry, until: now.Add(n.Seeker.Patience() + time.Second)}
	switch {
	case n.Self.Holds(target):
		t.Done, t.Failure = true, "that is this node's own address"
	case !n.Plan.Accepts(target):
		t.Done, t.Failure = true, "that address is not in the mesh, nor in a range that this node accepts"
	case len(n.traces) == maxTraces:
		t.Done, t.Failure = true, "too many traces are running"
	default:
		n.traces = append(n.traces, t)
		t.timer = n.Links.Clock.After(0, func() { n.advanceTrace(t) })
	}
	return t
}

func (n *Inspector) endTrace(t *Trace, failure string) {
	t.timer.Stop()
	t.Done, t.Failure = true, failure
	n.traces = slices.DeleteFunc(n.traces, func(other *Trace) bool { return other == t })
}

// nextHop moves on to a hop that is first asked at that moment, and once more if it does not answer.
func (t *Trace) nextHop(at time.Time) {
	t.route, t.step, t.until = nil, t.step+1, at.Add(t.retry+t.retry/2)
}

func (n *Inspector) advanceTrace(t *Trace) {
	now := n.Links.Clock.Now()
	if now.After(t.until) && t.step == 0 {
		n.endTrace(t, "no route was found, or nothing came back along it")
		return
	}
	if now.After(t.until) {
		t.nextHop(now)
	}
	if t.step > len(t.Hops) {
		failure := ""
		if n.Classes.Default().Encrypt && !t.Encrypted {
			failure = "that node cannot decrypt and encrypt is set, so nothing is sent to it"
		}
		n.endTrace(t, failure)
		return
	}
	t.timer.Set(t.retry)
	follow := false
	if t.step == 0 {
		if t.route, follow = n.wayTo(t.Target); t.route == nil {
			t.timer.Set(forward.HoldPeriod)
			return
		}
	} else {
		t.route = wire.Route{n.Self.ID()}
		for _, hop := range t.Hops[:t.step] {
			t.route = append(t.route, hop.ID)
		}
	}
	if via := n.Links.To(t.route[1]); via != nil {
		if t.asked = now; t.first.IsZero() {
			t.first, t.until = now, now.Add(max(t.until.Sub(now), slowestPath))
		}
		n.Routes.Fetch(via, wire.Fetch{Route: t.route, Follow: follow})
	}
}

// wayTo returns the route that the default class takes to an address, and
// whether relays choose the way. With none, it starts a discovery.
func (n *Inspector) wayTo(addr netip.Addr) (route wire.Route, plain bool) {
	switch d, s := n.Forwarder.WayTo(addr); {
	case s != nil:
		for _, p := range n.Forwarder.Describe(d, s).Paths {
			if p.Active {
				return withoutLoops(append(wire.Route{n.Self.ID()}, p.Nodes...)), false
			}
		}
	case d != nil && d.Active != nil:
		return d.Active.Route(), true
	}
	n.Forwarder.Seek(addr)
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

// Fetched takes the reply to a fetch of this node's, in case a trace waits for it.
func (n *Inspector) Fetched(r *wire.Reply) {
	now := n.Links.Clock.Now()
	for _, t := range n.traces {
		var pause time.Duration
		switch {
		case t.route == nil || r.Answers != 0 || r.Path.End() != t.route[len(t.route)-1]:
			continue
		case t.step == 0:
			d, s := n.Forwarder.WayTo(t.Target)
			t.Encrypted = s != nil && d.Can(wire.Decrypts)
			for i, hop := range r.Path.Hops {
				link := wire.Path{From: r.Path.Node(i), Hops: []wire.Hop{hop}}
				t.Hops = append(t.Hops, TraceHop{
					ID: hop.To, Trust: trust.FromPercent(hop.Out.Trust), Quality: hop.Out.Quality.Float(), Blamed: n.Rater.Policy().Trust(link) < wire.FullTrust,
					Performance: hop.Performance,
				})
			}
			// A reply does not say which fetch it answers. So the replies to repeated
			// fetches are waited out, and no hop is asked again while its answer may be on the way.
			// One that came sooner than its path allows answers an earlier fetch, so this one's is still to come.
			longest := min(max(now.Sub(t.first), r.Path.RoundTrip()), slowestPath)
			if t.retry += longest; t.asked.After(t.first) || now.Sub(t.asked) < r.Path.RoundTrip()/2 {
				pause = t.retry - now.Sub(t.asked)
			}
		default:
			t.Hops[t.step-1].RTT = max(now.Sub(t.asked), time.Microsecond)
		}
		t.nextHop(now.Add(pause))
		t.timer.Set(pause)
	}
}
