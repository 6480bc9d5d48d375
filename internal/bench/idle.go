package bench

import (
	"context"
	"errors"
	"fmt"
	"time"

	"meshd/internal/lab"
)

func (b *bench) idleGrid(ctx context.Context) error {
	side := sized(b, 7, 3)
	return inTurn(ctx, b.chosen(daemons...), func(c contender) error { return b.idle(ctx, c, side, side) })
}

// idleLargeMesh leaves out the tuned babeld, of which 200 would measure only the machine.
func (b *bench) idleLargeMesh(ctx context.Context) error {
	return inTurn(ctx, b.chosen(meshd, babeld, bird, yggdrasil), func(c contender) error {
		return b.idle(ctx, c, sized(b, 20, 4), sized(b, 10, 3))
	})
}

// idle measures a grid that has carried a datagram from corner to corner, and then been left alone.
func (b *bench) idle(ctx context.Context, c contender, width, height int) error {
	m, err := c.start(ctx, lab.Config{Links: lab.Grid(width, height)})
	if err != nil {
		return err
	}
	defer m.Close()
	nodes := width * height
	flow, err := m.Node(0).Flow(m.Node(nodes-1), m.addresses[nodes-1], lab.FlowOptions{Rate: 5})
	if err != nil {
		return err
	}
	if _, err := flow.AwaitDelivery(ctx, time.Now(), convergence); err != nil {
		return err
	}
	flow.Stop()
	if err := sleep(ctx, sized(b, 30*time.Second, time.Second)); err != nil {
		return err
	}
	// Babel sends its whole table every 16 s.
	period := sized(b, 64*time.Second, 2*time.Second)
	before, errBefore := m.spent()
	errSleep := sleep(ctx, period)
	after, errAfter := m.spent()
	if err := errors.Join(errBefore, errSleep, errAfter); err != nil {
		return err
	}
	nodeSeconds := float64(nodes) * after.at.Sub(before.at).Seconds()
	b.record(fmt.Sprintf("Idle traffic per node, %d nodes", nodes), c.name, fmt.Sprintf("%.0f B/s", float64(after.bytes-before.bytes)/nodeSeconds))
	b.record(fmt.Sprintf("Idle share of a core per node, %d nodes", nodes), c.name, fmt.Sprintf("%.3f%%", 100*(after.work-before.work).Seconds()/nodeSeconds))
	return nil
}

// spending is what all nodes have sent and computed until a moment.
type spending struct {
	at    time.Time
	bytes uint64
	work  time.Duration
}

func (m *mesh) spent() (spending, error) {
	total := spending{at: time.Now()}
	for id, process := range m.processes {
		sent, errSent := m.Node(id).Sent()
		work, errWork := process.ProcessorTime()
		if err := errors.Join(errSent, errWork); err != nil {
			return total, err
		}
		total.bytes += sent.Total.Bytes
		total.work += work
	}
	return total, nil
}
