package demo

import (
	"context"
	"fmt"
	"slices"
	"time"

	"meshd/internal/control"
	"meshd/internal/wire"
)

const (
	tick = 50 * time.Millisecond
	// patience bounds each of the story's three waits.
	patience = 8 * time.Second
	// calm is how long traffic must flow without loss, before the fault and after it.
	calm       = 2500 * time.Millisecond
	storyLimit = 4 * patience
	// In a stay, the relay is good until it has been used again for a turn, and then bad for one.
	turn = 15 * time.Second
)

// story is what happens in the demo, on any stage.
type story struct {
	stage  stage
	screen *screen

	began time.Time // when the traffic started
	nodes map[wire.NodeID]int
	scene scene
}

func (s *story) play(ctx context.Context) error {
	defer s.screen.keep()
	if err := s.meet(ctx); err != nil {
		return fmt.Errorf("the nodes did not find each other: %w", err)
	}
	s.began = s.stage.now()
	if err := s.stage.startTraffic(); err != nil {
		return err
	}
	s.tell(fmt.Sprintf("%s starts sending %d datagrams a second to %s", names[sender], rate, names[receiver]))
	if err := s.watch(ctx, patience, func() bool { return s.scene.path != nil && s.steady(s.began) }); err != nil {
		return fmt.Errorf("the mesh did not carry the traffic: %w", err)
	}

	s.scene.relay = s.scene.path[1]
	fault := s.stage.now()
	if err := s.setBlackHole(true); err != nil {
		return err
	}
	if err := s.watch(ctx, patience, func() bool { return s.scene.path != nil && !s.scene.usesRelay() && s.steady(fault) }); err != nil {
		return fmt.Errorf("the mesh did not recover: %w", err)
	}
	s.screen.keep()
	s.screen.say(s.figures(fault))
	return nil
}

// meet waits until the ring is whole and every node has heard of all, and shows what the sender lists.
func (s *story) meet(ctx context.Context) error {
	s.nodes = map[wire.NodeID]int{}
	var listed []control.Node
	deadline := s.stage.now().Add(patience)
	for node := 0; node < len(names); {
		snapshot, err := s.stage.look(ctx, node)
		if err != nil {
			return err
		}
		if len(snapshot.Neighbors) == 2 && len(snapshot.Nodes) == len(names) {
			if s.nodes[snapshot.Status.ID] = node; node == sender {
				listed = snapshot.Nodes
			}
			node++
		} else if s.stage.now().After(deadline) {
			return fmt.Errorf("%s has %d of 2 neighbours, and lists %d of %d nodes", names[node], len(snapshot.Neighbors), len(snapshot.Nodes), len(names))
		} else if err := s.stage.pass(ctx, tick); err != nil {
			return err
		}
	}
	s.screen.say(names[sender] + " has learnt every node's name, as \"meshd nodes\" shows:")
	for _, node := range listed {
		s.screen.say(fmt.Sprintf("  %-13s %-10v %v", node.Label+".local", node.Addresses[0], node.Addresses[len(node.Addresses)-1]))
	}
	s.screen.say("")
	return nil
}

// stay has the relay turn good and bad, until the time is up or ctx ends.
func (s *story) stay(ctx context.Context, period time.Duration) error {
	defer s.screen.keep()
	s.screen.say(fmt.Sprintf("The mesh stays up for %v, or until Ctrl-C.\n", period))
	ctx, cancel := context.WithTimeout(ctx, period)
	defer cancel()
	for {
		turned := s.stage.now()
		err := s.watch(ctx, MaxStay, func() bool {
			if !s.scene.swallows && !s.scene.usesRelay() {
				turned = s.stage.now()
			}
			return s.stage.now().Sub(turned) >= turn
		})
		if deadline, _ := ctx.Deadline(); ctx.Err() != nil || time.Now().After(deadline) {
			return nil // that is how a stay ends
		}
		if err == nil {
			err = s.setBlackHole(!s.scene.swallows)
		}
		if err != nil {
			return err
		}
	}
}

func (s *story) setBlackHole(swallows bool) error {
	s.scene.swallows = swallows
	if swallows {
		s.tell(names[s.scene.relay] + " turns into a black hole: it offers routes, and drops all data")
	} else {
		s.tell(names[s.scene.relay] + " stops dropping, and will be tried again")
	}
	return s.stage.setBlackHole(s.scene.relay, swallows)
}

// watch shows the mesh until done holds.
func (s *story) watch(ctx context.Context, limit time.Duration, done func() bool) error {
	for deadline := s.stage.now().Add(limit); !done(); {
		if s.stage.now().After(deadline) {
			return fmt.Errorf("gave up after %v", limit)
		}
		if err := s.stage.pass(ctx, tick); err != nil {
			return err
		}
		if err := s.observe(ctx); err != nil {
			return err
		}
	}
	return nil
}

// observe asks the sender what it thinks, and tells what has changed.
func (s *story) observe(ctx context.Context) error {
	snapshot, err := s.stage.look(ctx, sender)
	if err != nil {
		return err
	}
	before := s.scene
	s.scene.read(snapshot, s.nodes)
	s.scene.now = s.stage.now()
	s.scene.recent = s.stage.datagrams(s.scene.now.Add(-timelineSpan - 2*slot))
	now := s.scene.opinion(s.scene.relay)
	if was := before.opinion(s.scene.relay); s.scene.relay != sender && (now.Verdict != was.Verdict || was.Trust-now.Trust >= 0.05) {
		s.tell(fmt.Sprintf("%s's trust in %s is %.2f: %s", names[sender], names[s.scene.relay], now.Trust, now.Verdict))
	}
	if s.scene.path != nil && !slices.Equal(s.scene.path, before.path) {
		s.tell("the path is " + describe(s.scene.path))
	}
	s.screen.show(s.scene)
	return nil
}

func (s *story) tell(event string) {
	s.screen.say(fmt.Sprintf("%6.2f s  %s", s.stage.now().Sub(s.began).Seconds(), event))
}

// steady reports whether all traffic has arrived for a calm period after a moment.
func (s *story) steady(after time.Time) bool {
	start := s.stage.now().Add(-slot - calm)
	_, sent, lost := tally(s.stage.datagrams(start), start.Add(calm))
	return start.After(after) && sent > 0 && lost == 0
}

// tally counts the datagrams sent before end, and finds the longest wait for an arrival.
func tally(datagrams []datagram, end time.Time) (gap time.Duration, sent, lost int) {
	var last time.Time
	for _, d := range datagrams {
		if !d.sent.Before(end) {
			break
		}
		if sent++; last.IsZero() {
			last = d.sent
		}
		if d.arrived.IsZero() {
			lost++
		} else if d.arrived.After(last) {
			gap, last = max(gap, d.arrived.Sub(last)), d.arrived
		}
	}
	return gap, sent, lost
}

func (s *story) figures(fault time.Time) string {
	end, all := s.stage.now().Add(-slot), s.stage.datagrams(s.began)
	outage, _, _ := tally(s.stage.datagrams(fault), end)
	_, sent, lost := tally(all, end)
	first := all[slices.IndexFunc(all, func(d datagram) bool { return !d.arrived.IsZero() })]
	opinion := s.scene.opinion(s.scene.relay)
	return fmt.Sprintf(`
The mesh recovered.
  First delivery  %.1f ms after the first datagram, finding the route included
  Outage          %.2f s
  Delivered       %d of %d datagrams (%.1f%%)
  Verdict         %s is %s, with a trust of %.2f
`, first.arrived.Sub(all[0].sent).Seconds()*1000, outage.Seconds(), sent-lost, sent, 100*float64(sent-lost)/float64(sent),
		names[s.scene.relay], opinion.Verdict, opinion.Trust)
}
