package inspect

import (
	"net/netip"
	"slices"

	"meshd/internal/proto/address"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/route"
	"meshd/internal/wire"
)

// Gateway is the node to which packets for a default route go, or would go.
type Gateway struct {
	Prefix netip.Prefix
	ID     wire.NodeID
}

func (n *Inspector) gateways() (list []Gateway) {
	for _, everywhere := range address.DefaultRoutes {
		if c := n.Peers.Claim(everywhere); c != nil {
			list = append(list, Gateway{c.Prefix, n.gatewayOf(c).ID})
		}
	}
	return list
}

// offers returns, for each default route that the node neither accepts nor announces, the live gateway that was heard from last.
func (n *Inspector) offers() (list []Gateway) {
	for _, everywhere := range address.DefaultRoutes {
		if n.Plan.Believes(everywhere) || slices.Contains(n.Self.Statement().Prefixes, everywhere) {
			continue
		}
		var latest *peers.Peer
		for _, p := range n.Peers.All() {
			if !slices.Contains(p.Statement.Prefixes, everywhere) || latest != nil && latest.Renewed.After(p.Renewed) {
				continue
			}
			if l, listed := n.Directory.Holding(n.Plan.Of(p.ID)); listed && !l.Gone {
				latest = p
			}
		}
		if latest != nil {
			list = append(list, Gateway{everywhere, latest.ID})
		}
	}
	return list
}

// gatewayOf returns the gateway that is in use. Before the first packet none has been chosen, and the one with the best path would be.
func (n *Inspector) gatewayOf(c *peers.Claim) *peers.Peer {
	gateway, lowest := c.Owner(), route.Unusable
	if !gateway.Used().IsZero() {
		return gateway
	}
	for _, p := range slices.Concat([]*peers.Peer{gateway}, n.Peers.All()) {
		if !slices.Contains(p.Claimed, c.Prefix) {
			continue
		}
		d := n.Routes.To(p)
		policy := n.Routes.Policy(d)
		if best := d.Best(policy, nil, nil); best != nil && policy.Score(best.Path) < lowest {
			gateway, lowest = p, policy.Score(best.Path)
		}
	}
	return gateway
}
