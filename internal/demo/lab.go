package demo

import (
	"context"
	"fmt"
	"os"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
)

// labStage is real daemons, and real traffic.
type labStage struct {
	lab   *lab.Lab
	flow  *lab.Flow
	limit time.Duration // of the traffic
}

func newLabStage(ctx context.Context, l *lab.Lab, limit time.Duration) (*labStage, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, fmt.Errorf("find this program: %w", err)
	}
	for _, node := range l.Nodes() {
		if _, err := node.StartDaemon(lab.DaemonOptions{Binary: self, Numbered: true, Set: []string{"name=" + names[node.ID]}}); err != nil {
			return nil, err
		}
	}
	for _, node := range l.Nodes() {
		if err := node.Daemon.AwaitReady(ctx); err != nil {
			return nil, err
		}
	}
	return &labStage{lab: l, limit: limit}, nil
}

func (*labStage) now() time.Time { return time.Now() }

func (*labStage) pass(ctx context.Context, d time.Duration) error { return sleep(ctx, d) }

func (s *labStage) look(ctx context.Context, node int) (control.Snapshot, error) {
	return control.Ask(ctx, s.lab.Node(node).Socket(), control.Query{Nodes: true})
}

func (s *labStage) startTraffic() (err error) {
	to := s.lab.Node(receiver)
	s.flow, err = s.lab.Node(sender).Flow(to, to.Numbered(), lab.FlowOptions{Rate: rate, Count: int(rate * s.limit.Seconds())})
	return err
}

func (s *labStage) datagrams(since time.Time) (datagrams []datagram) {
	for _, d := range s.flow.Since(since) {
		datagrams = append(datagrams, datagram{d.Sent, d.Arrived})
	}
	return datagrams
}

func (s *labStage) setBlackHole(node int, swallows bool) error {
	if swallows {
		return s.lab.Node(node).Misbehave(lab.Conduct{Drop: 1})
	}
	return s.lab.Node(node).Behave()
}
