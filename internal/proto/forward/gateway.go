package forward

import (
	"meshd/internal/proto/peers"
	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
	"slices"
)

// useGateway notes a packet for a default route. If no packets are flowing to its gateway, it chooses the gateway first.
func (f *Forwarder) useGateway(c *peers.Claim) {
	ready := func(s *Sender) bool { return s.Readiness() == strategy.Ready }
	if flowing := f.below.Routes.To(c.Owner()).Busy() && slices.ContainsFunc(f.senders[c.Owner()], ready); !flowing {
		f.rankGateways(c)
	}
	f.gatewayUsed[c.Prefix] = f.env.Clock.Now()
}

// ReviewGateways chooses the gateway of each default route again.
func (f *Forwarder) ReviewGateways() {
	for _, c := range f.below.Peers.Networks() {
		if c.DefaultRoute() {
			f.rankGateways(c)
		}
	}
}

// rankGateways puts the gateway to use first. The one in use stays while it can
// be reached and trusted, since a change of NAT breaks every connection.
func (f *Forwarder) rankGateways(c *peers.Claim) {
	routes := f.below.Routes
	bestTo := func(p *peers.Peer) (*route.Path, route.Policy) {
		d := routes.To(p)
		return d.Best(routes.Policy(d), nil, nil), routes.Policy(d)
	}
	inUse := f.env.Clock.Since(f.gatewayUsed[c.Prefix]) < routes.Settings.Lifetime
	if best, policy := bestTo(c.Owner()); inUse && best != nil && policy.Trusted(best.Path) {
		return
	}
	c.Rank(func(p *peers.Peer) wire.Cost {
		if best, policy := bestTo(p); best != nil {
			return policy.Score(best.Path)
		}
		return route.Unusable
	})
}
