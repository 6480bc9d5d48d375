package demo

import (
	"context"
	"slices"
	"time"

	"meshd/internal/control"
	"meshd/internal/proto"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// simStage is the simulator.
type simStage struct {
	world *sim.World
	flow  *sim.Flow
	paced bool // keeps to real time, for someone who is watching
}

func newSimStage(paced bool) *simStage {
	world := sim.New(len(names), sim.Config{Seed: 1, Settings: func(node int, s *proto.Settings) { s.Name = wire.Name(names[node]) }})
	world.Link(shortWay...)
	world.Link(longWay...)
	return &simStage{world: world, paced: paced}
}

func (s *simStage) now() time.Time { return s.world.Now() }

func (s *simStage) pass(ctx context.Context, d time.Duration) error {
	s.world.Run(d)
	if s.paced {
		return sleep(ctx, d)
	}
	return ctx.Err()
}

func (s *simStage) look(_ context.Context, node int) (snapshot control.Snapshot, _ error) {
	host := s.world.Hosts[node]
	host.Do(func(now time.Time) {
		snapshot = control.Describe(now, host.Node)
		snapshot.Nodes = control.DescribeNodes(now, host.Node)
	})
	return snapshot, nil
}

func (s *simStage) startTraffic() error {
	s.flow = s.world.Flow(sender, receiver, sim.FlowOptions{Rate: rate})
	return nil
}

func (s *simStage) datagrams(since time.Time) (datagrams []datagram) {
	first, _ := slices.BinarySearchFunc(s.flow.Datagrams, since, func(d sim.Datagram, t time.Time) int { return d.Sent.Compare(t) })
	for _, d := range s.flow.Datagrams[first:] {
		datagrams = append(datagrams, datagram{d.Sent, d.Arrived})
	}
	return datagrams
}

func (s *simStage) setBlackHole(node int, swallows bool) error {
	s.world.Hosts[node].Conduct = sim.Conduct{}
	if swallows {
		s.world.Hosts[node].Conduct.Drop = 1
	}
	return nil
}
