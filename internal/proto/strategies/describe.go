package strategies

import (
	"slices"

	"meshd/internal/proto/link"
	"meshd/internal/proto/priced"
	"meshd/internal/proto/reliable"
	"meshd/internal/proto/route"
	"meshd/internal/proto/split"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/trusted"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// Description is what an operator is shown of one class's paths to a peer.
type Description struct {
	Paths []Path // the best first
	// Waiting is how many reliable packets are not acknowledged yet.
	Waiting int
	// Weight is a priced path's cost, and Ceiling the most that the source has agreed to pay for a packet.
	Weight, Ceiling wire.Money
	PathPair        *split.PathPair // of a split path
}

// Path describes one path.
type Path struct {
	Nodes     wire.Route // from the next hop to the destination
	Interface string
	Cost      float64 // in clean hops
	Trust     trust.Trust
	Active    bool
	// Reliability is RAS's r_cum, and PRF that over the number of relays. Both are zero without relays.
	Reliability int
	PRF         float64
}

// Describe describes a sender, which ranks paths by that policy.
func (r *Registry) Describe(s strategy.Sender, peer strategy.Peer, policy route.Policy) (d Description) {
	kept, inUse := s.Paths()
	for i, p := range kept {
		d.Paths = append(d.Paths, describePath(policy, p.Path, p.Via, i < inUse))
	}
	switch sender := s.(type) {
	case *trusted.Sender:
		d.Paths = DescribePaths(policy, peer.Paths, kept)
	case *reliable.Sender:
		d.Waiting = sender.Waiting()
	case *priced.Sender:
		d.Weight, d.Ceiling = sender.Price()
	case *split.Sender:
		if d.PathPair = r.split.Describe(peer.ID); d.PathPair != nil {
			d.Paths = []Path{r.describePair(d.PathPair, policy)}
		}
	}
	return d
}

func (r *Registry) describePair(pair *split.PathPair, policy route.Policy) Path {
	way := pair.Forward
	if pair.Source != r.port.Keys.ID() { // beyond its own segment, the target knows only the forward path
		way = slices.Concat(pair.Return, pair.Found.Route()[pair.Found.Index(pair.Return[len(pair.Return)-1])+1:])
	}
	path := describePath(policy, pair.Found, r.split.Links.To(way[1]), true)
	path.Nodes = way[1:]
	return path
}

// DescribePaths describes the usable ones of a table's paths, the best first.
func DescribePaths(policy route.Policy, paths, active []*route.Path) (list []Path) {
	for _, p := range slices.SortedStableFunc(slices.Values(paths), policy.Compare) {
		if p.Usable() {
			list = append(list, describePath(policy, p.Path, p.Via, slices.Contains(active, p)))
		}
	}
	return list
}

func describePath(policy route.Policy, p wire.Path, via *link.Link, active bool) Path {
	v := Path{
		Nodes: p.Route()[1:], Active: active,
		Cost: float64(route.Cost(p)) / float64(wire.OneHop), Trust: trust.FromPercent(policy.Trust(p)),
	}
	if via != nil {
		v.Interface = via.InterfaceName()
	}
	v.Reliability, _ = reliable.Reliability(p)
	v.PRF, _ = reliable.PRF(p)
	return v
}
