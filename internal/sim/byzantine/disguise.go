package byzantine

import (
	"slices"

	"meshd/internal/wire"
)

// This file is lies about paths. What comes back along a path that the relay
// shortened is put on the real one again, so that the path seems to work.

var (
	perfect = wire.Rating{Cost: wire.OneHop, Trust: wire.FullTrust, Quality: wire.ShareOf(1)}
	worst   = wire.Rating{Cost: wire.Down - 1, Rumoured: true}
)

func cleanPath(route ...wire.NodeID) wire.Path {
	path := wire.Path{From: route[0]}
	for _, id := range route[1:] {
		path.Hops = append(path.Hops, wire.Hop{To: id, Out: perfect, Back: perfect, MTU: 1500})
	}
	return path
}

// tamperWithRouting changes a message in place, and reports whether it is to be sent.
func (r *Relay) tamperWithRouting(m wire.Message) bool {
	self := r.host.ID()
	switch m := m.(type) {
	case *wire.Hello:
		for i := 0; r.Plan.Slander && i < len(m.Opinions); i++ {
			m.Opinions[i].Trust = 0
		}
	case *wire.Request:
		r.disguiseRequest(m)
	case *wire.Reply:
		if i := m.Path.Index(self); i > 0 && i < len(m.Path.Hops) {
			m.Path.Hops = append(m.Path.Hops[:i], r.disguise(m.Path.After(i)).Hops...)
			m.Distance.Hops = min(m.Distance.Hops, uint8(len(m.Path.Hops)-i))
			return !r.Plan.WithholdReplies
		}
	case *wire.Update:
		if m.Target != nil {
			m.Path = r.disguise(m.Path)
			m.Distance.Hops = min(m.Distance.Hops, uint8(len(m.Path.Hops)))
		}
	case *wire.Broken:
		lies := r.Plan.Paths != "" || r.Plan.ForgeReplies || r.Plan.ForgeUpdates
		return !lies || m.Route[0] != self // owning up to a link that it lacks would end the lie
	}
	return true
}

func (r *Relay) disguiseRequest(m *wire.Request) {
	m.Path = r.disguise(m.Path.Reversed()).Reversed()
	if r.Plan.Paths != "" {
		m.Degraded = nil
	}
	if !r.Plan.Slander {
		return
	}
	// One neighbour is spared, or no path through the relay would be attractive.
	m.Degraded = nil
	spared := r.rand.IntN(len(r.neighbors))
	for i, n := range r.neighbors {
		if i != spared {
			m.Degraded = append(m.Degraded, wire.NeighborRating{ID: n.id.Short(), Rating: worst})
		}
	}
}

// disguise returns what the plan makes of a path that starts at the relay.
func (r *Relay) disguise(truth wire.Path) wire.Path {
	switch {
	case r.Plan.Paths == "":
		return truth
	case r.Plan.Paths == Clean || len(truth.Hops) < 2:
		return cleanPath(truth.Route()...)
	}
	r.ways[truth.End()] = truth
	if r.Plan.Paths == Cut {
		return cleanPath(truth.From, truth.End())
	}
	return cleanPath(truth.From, r.madeUp(), truth.End())
}

// restore returns the real way on for a route whose next link the relay does not have, and whether there is one.
func (r *Relay) restore(route wire.Route) (wire.Route, bool) {
	i := slices.Index(route, r.host.ID())
	if i < 0 || i == len(route)-1 || r.neighborNamed(route[i+1]) != nil {
		return route, false
	}
	way, known := r.ways[route[len(route)-1]]
	if whole := slices.Concat(route[:i], way.Route()); known && !whole.Loops() {
		return whole, true
	}
	return route, false
}

func (r *Relay) restoreProbe(h *wire.ProbeHeader) {
	if h.Pinned {
		h.Route, _ = r.restore(h.Route)
	}
}

func (r *Relay) restoreReply(reply *wire.Reply) {
	if back, ok := r.restore(reply.Path.Route().Reversed()); ok {
		reply.Path = cleanPath(back.Reversed()...)
	}
}

func (r *Relay) restoreData(frame []byte) []byte {
	data, err := wire.ParseData(frame)
	if err != nil {
		return frame
	}
	if route, ok := r.restore(data.Route(data.Hops())); ok {
		return rewrap(&data, route)
	}
	return frame
}
