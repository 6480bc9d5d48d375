package trial

import (
	"math/rand/v2"
	"time"

	"meshd/internal/sim"
	"meshd/internal/sim/scenario"
)

// Each part of a run has a stream of chance to itself, and so has each node's
// movement. Changing one part, or the duration, leaves the others as they were.
const (
	trafficStream = 1 + iota
	attackerStream
	movementStream
)

func terrain(s scenario.Setup, seed uint64) *sim.Terrain {
	t := s.Topology
	if t.Graph != nil {
		return &sim.Terrain{Nodes: t.Nodes, Links: t.Graph.Links}
	}
	field := sim.Field{Side: t.Side, MaxSpeed: t.Speed, Pause: t.Pause}
	move := field.Waypoints
	if t.Movement == scenario.Walk {
		move = field.Walk
	}
	tracks := make([]sim.Track, t.Nodes)
	for n := range tracks {
		tracks[n] = move(chance(seed, movementStream+n), s.Duration)
	}
	return &sim.Terrain{Nodes: t.Nodes, Tracks: tracks, Range: t.Range, Loss: t.Loss}
}

func chance(seed uint64, stream int) *rand.Rand {
	var key [32]byte
	for i := range 8 {
		key[i], key[8+i] = byte(seed>>(8*i)), byte(stream>>(8*i))
	}
	return rand.New(rand.NewChaCha8(key))
}

// conducts gives each attacker in turn the kind that is furthest below its
// share, so that more attackers are the same ones and some more.
func conducts(s scenario.Setup, seed uint64) []sim.Conduct {
	a := s.Attackers
	attackers := a.Nodes
	if attackers == nil {
		attackers = chance(seed, attackerStream).Perm(s.Topology.Nodes)[:a.Count]
	}
	kinds := []struct {
		sim.Conduct
		share, owed float64
	}{
		{Conduct: sim.Conduct{Drop: 1}, share: a.Black},
		{Conduct: sim.Conduct{Drop: 1 - a.GrayForwards}, share: a.Gray},
		{Conduct: sim.Conduct{Alter: 1}, share: a.Modify},
	}
	all := make([]sim.Conduct, s.Topology.Nodes)
	for _, n := range attackers {
		next := 0
		for i := range kinds {
			if kinds[i].owed += kinds[i].share; kinds[i].owed > kinds[next].owed {
				next = i
			}
		}
		kinds[next].owed -= a.Black + a.Gray + a.Modify
		all[n] = kinds[next].Conduct
	}
	return all
}

// pair is the two ends of a flow, and when it begins.
type pair struct {
	from, to int
	start    time.Duration
}

func pairs(s scenario.Setup, seed uint64) []pair {
	r, t, nodes := chance(seed, trafficStream), s.Traffic, s.Topology.Nodes
	all := make([]pair, t.Pairs)
	for i := range all {
		from := r.IntN(nodes)
		all[i] = pair{from, (from + 1 + r.IntN(nodes-1)) % nodes, t.Start + time.Duration(r.Float64()*float64(t.Spread))}
		if t.Flows != nil {
			all[i].from, all[i].to = t.Flows[i][0], t.Flows[i][1]
		}
	}
	return all
}
