package topology

import (
	"cmp"
	"slices"

	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

// Map is the links that each node says it has. Nothing proves them, so
// they only ever suggest a path to try. The zero Map is empty.
type Map struct{ nodes map[wire.ShortID]*node }

type node struct {
	id   wire.NodeID
	list wire.LinkList
}

func (m *Map) node(id wire.NodeID) *node {
	if n := m.nodes[id.Short()]; n != nil && n.id == id {
		return n
	}
	return nil
}

// List returns a node's list, if it has one.
func (m *Map) List(id wire.NodeID) (wire.LinkList, bool) {
	if n := m.node(id); n != nil {
		return n.list, true
	}
	return wire.LinkList{}, false
}

// Set takes a node's list. Of nodes whose ids start alike, only the first gets on the map.
func (m *Map) Set(id wire.NodeID, list wire.LinkList) bool {
	if m.nodes == nil {
		m.nodes = map[wire.ShortID]*node{}
	}
	if n := m.nodes[id.Short()]; n != nil && n.id != id {
		return false
	}
	m.nodes[id.Short()] = &node{id, list}
	return true
}

// Forget takes a node off the map.
func (m *Map) Forget(id wire.NodeID) {
	if m.node(id) != nil {
		delete(m.nodes, id.Short())
	}
}

// Cut takes a link out of a node's list, until the next one comes.
func (m *Map) Cut(from, to wire.NodeID) {
	if n := m.node(from); n != nil {
		n.list.Links = slices.DeleteFunc(slices.Clone(n.list.Links), func(l wire.LinkTo) bool { return l.ID == to.Short() })
	}
}

// Denies reports whether some link of a path is missing from the list of one of its ends.
// The first link does not count, since that is this node's own.
func (m *Map) Denies(path wire.Path) bool {
	for i := 1; i < len(path.Hops); i++ {
		if a, b := path.Node(i), path.Node(i+1); m.lacks(a, b) || m.lacks(b, a) {
			return true
		}
	}
	return false
}

func (m *Map) lacks(from, to wire.NodeID) bool {
	n := m.node(from)
	return n != nil && !n.list.Has(to.Short())
}

// Shortest returns the cheapest route from a node with those links to another, or nil. Beyond
// the first, it takes only links that both ends list. toll gives what a link costs extra.
func (m *Map) Shortest(from wire.NodeID, links []wire.LinkTo, to wire.NodeID, toll func(from, to wire.NodeID) wire.Cost) wire.Route {
	start := &step{node: &node{from, wire.LinkList{Links: links}}}
	open, best := []*step{start}, map[wire.ShortID]*step{from.Short(): start}
	for len(open) > 0 {
		s := open[0]
		open = open[1:]
		switch {
		case best[s.id.Short()] != s:
			continue
		case s.id == to:
			return s.route()
		case s.list.Leaf || s.hops == wire.MaxHops:
			continue
		}
		for _, l := range s.list.Links {
			next := m.nodes[l.ID]
			if next == nil || s != start && !next.list.Has(s.id.Short()) {
				continue
			}
			slowest := s.slowest.Slower(l.Speed)
			cost := s.cost + l.Cost + toll(s.id, next.id) + link.SpeedCost(slowest) - link.SpeedCost(s.slowest)
			if old := best[l.ID]; old == nil || cost < old.cost {
				best[l.ID] = &step{next, s, cost, slowest, s.hops + 1}
				at, _ := slices.BinarySearchFunc(open, cost+1, func(s *step, cost wire.Cost) int { return cmp.Compare(s.cost, cost) })
				open = slices.Insert(open, at, best[l.ID])
			}
		}
	}
	return nil
}

// step is the end of a route that Shortest has found.
type step struct {
	*node
	before  *step
	cost    wire.Cost
	slowest wire.Speed
	hops    int
}

func (s *step) route() wire.Route {
	route := make(wire.Route, s.hops+1)
	for ; s != nil; s = s.before {
		route[s.hops] = s.id
	}
	return route
}
