package inspect

import (
	"net/netip"
	"slices"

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
	for _, unspecified := range [...]netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()} {
		if c := n.Peers.Claim(netip.PrefixFrom(unspecified, 0)); c != nil {
			list = append(list, Gateway{c.Prefix, n.gatewayOf(c).ID})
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
