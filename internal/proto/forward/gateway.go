package forward

import (
	"slices"
	"time"

	"meshd/internal/proto/discovery"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/route"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

// A change of gateway is a change of NAT, which breaks every connection. So a
// gateway that lacks a trusted path is sought for a while before it is left.
const (
	// brokenGrace is for a path that fails under traffic, which suggests that the gateway is gone. It allows one request.
	brokenGrace = discovery.RetryStep
	// idleGrace is for a path that is missing after a pause, which says nothing of the gateway. It allows three.
	idleGrace = 4 * discovery.RetryStep
)

// gateway is the choice among the owners of one default route.
type gateway struct {
	chosen *peers.Peer // nil until a path to one has been found
	used   time.Time
	// resumed says that the path to the chosen one has not been seen to work since packets began again.
	resumed bool
	doubted time.Time // since when it has lacked a trusted path; zero if it has one
}

// useGateway notes a packet for a default route. If no packets are flowing to its gateway, it chooses the gateway first.
func (f *Forwarder) useGateway(c *peers.Claim) {
	g := f.gateways[c.Prefix]
	if g == nil {
		g = new(gateway)
		f.gateways[c.Prefix] = g
	}
	if f.env.Clock.Since(g.used) >= routing.BusyFor {
		g.resumed, g.doubted = true, time.Time{}
	}
	g.used = f.env.Clock.Now()
	ready := func(s *Sender) bool { return s.Readiness() == strategy.Ready }
	if flowing := !g.resumed && c.Owner() == g.chosen && slices.ContainsFunc(f.senders[g.chosen], ready); !flowing {
		f.chooseGateway(c, g)
	}
}

// ReviewGateways looks again at the gateway of each default route that carries traffic.
func (f *Forwarder) ReviewGateways() {
	for _, c := range f.below.Peers.Networks() {
		if g := f.gateways[c.Prefix]; g != nil && f.env.Clock.Since(g.used) < routing.BusyFor {
			f.chooseGateway(c, g)
		}
	}
}

// chooseGateway puts the gateway to use first: the chosen one while it is worth keeping, or else the one with the best path.
func (f *Forwarder) chooseGateway(c *peers.Claim, g *gateway) {
	if c.Prefer(g.chosen) && f.keepsGateway(g) {
		return
	}
	c.Rank(func(p *peers.Peer) wire.Cost {
		if best, policy := f.bestPath(p); best != nil {
			return policy.Score(best.Path)
		}
		return route.Unusable
	})
	if best, _ := f.bestPath(c.Owner()); best != nil && c.Owner() != g.chosen {
		*g = gateway{chosen: c.Owner(), used: g.used}
	}
}

// keepsGateway reports whether the chosen gateway has a trusted path, or may still be given time for one.
func (f *Forwarder) keepsGateway(g *gateway) bool {
	if best, policy := f.bestPath(g.chosen); best != nil && policy.Trusted(best.Path) {
		g.resumed, g.doubted = false, time.Time{}
		return true
	}
	if g.doubted.IsZero() {
		g.doubted = f.env.Clock.Now()
	}
	grace := brokenGrace
	if g.resumed {
		grace = idleGrace
	}
	if f.below.Floods.BusyWithOthers() { // replies are slow then
		grace *= 2
	}
	if f.env.Clock.Since(g.doubted) < grace {
		return true
	}
	g.resumed = false
	return false
}

func (f *Forwarder) bestPath(to *peers.Peer) (*route.Path, route.Policy) {
	d := f.below.Routes.To(to)
	policy := f.below.Routes.Policy(d)
	if f.below.Classes.Default().Encrypt && !to.Can(wire.Decrypts) {
		return nil, policy
	}
	return d.Best(policy, nil, nil), policy
}
