package demo

import (
	"slices"
	"strings"
	"time"

	"meshd/internal/control"
	"meshd/internal/wire"
)

// scene is one moment of the story, as the sender sees it.
type scene struct {
	now      time.Time
	path     []int // in use, from sender to receiver; nil while there is none
	opinions map[int]control.Neighbor
	recent   []datagram

	relay    int // the one that misbehaves; sender until it is chosen
	swallows bool
}

func (s *scene) read(snapshot control.Snapshot, nodes map[wire.NodeID]int) {
	s.opinions, s.path = map[int]control.Neighbor{}, nil
	for _, neighbor := range snapshot.Neighbors {
		s.opinions[nodes[neighbor.ID]] = neighbor
	}
	for _, route := range snapshot.Routes {
		active := slices.IndexFunc(route.Paths, func(p control.Path) bool { return p.Active })
		if nodes[route.Node] != receiver || active < 0 {
			continue
		}
		s.path = []int{sender}
		for _, id := range route.Paths[active].Nodes {
			s.path = append(s.path, nodes[id])
		}
		return
	}
}

func (s *scene) opinion(node int) control.Neighbor { return s.opinions[node] }

func (s *scene) usesRelay() bool { return slices.Contains(s.path, s.relay) }

func describe(path []int) string {
	var words []string
	for _, node := range path {
		words = append(words, names[node])
	}
	return strings.Join(words, " > ")
}
