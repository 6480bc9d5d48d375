package bench

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"meshd/internal/lab"
)

// scale counts from each flow's very first datagram, with all of them starting at once.
func (b *bench) scale(ctx context.Context) error {
	width, height, count := sized(b, 20, 5), sized(b, 10, 4), sized(b, 50, 5)
	m, err := b.installed(meshd)[0].start(ctx, lab.Config{Links: lab.Grid(width, height)})
	if err != nil {
		return err
	}
	defer m.Close()
	if err := sleep(ctx, sized(b, 10*time.Second, 0)); err != nil {
		return err
	}
	const rate = 10
	period := sized(b, time.Minute, 3*time.Second)
	began, ends := time.Now(), rand.New(rand.NewPCG(1, 1)).Perm(width*height)
	var flows []*lab.Flow
	for i := range count {
		from, to := m.Node(ends[2*i]), m.Node(ends[2*i+1])
		flow, err := from.Flow(to, to.Numbered(), lab.FlowOptions{Rate: rate, Count: int(rate * period.Seconds())})
		if err != nil {
			return err
		}
		flows = append(flows, flow)
	}
	if err := sleep(ctx, period+2*time.Second); err != nil {
		return err
	}
	mean, worst := 0.0, 1.0
	for _, flow := range flows {
		share := flow.Delivered(began, time.Now())
		mean, worst = mean+share/float64(count), min(worst, share)
	}
	var largest int64
	for _, process := range m.processes {
		resident, err := process.Resident()
		if err != nil {
			return err
		}
		largest = max(largest, resident)
	}
	b.record(fmt.Sprintf("Scale: delivery of %d flows on %d nodes", count, width*height), meshd, percent(mean))
	b.record("Scale: delivery of the worst flow", meshd, percent(worst))
	b.record("Scale: the largest daemon", meshd, mebibytes(largest))
	return nil
}
