package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"meshd/internal/lab"
)

// The ring's short way is 0-1-2-3.
const (
	beforeRelay, relay = 1, 2
	ringSink           = 3
)

const settling = 30 * time.Second

var errLongWay = errors.New("the flow never settled on the short way")

// fault harms a ring that carries a flow, and returns a figure for what that cost.
type fault func(*mesh, *lab.Flow) (float64, error)

func (b *bench) linkCut(ctx context.Context) error {
	seconds := func(s float64) string { return fmt.Sprintf("%.2f s", s) }
	return b.onRings(ctx, "Outage after a silent link cut", seconds, daemons, lab.Config{}, func(m *mesh, flow *lab.Flow) (float64, error) {
		if err := m.Cut(beforeRelay, relay); err != nil {
			return 0, err
		}
		outage, err := flow.AwaitDelivery(ctx, time.Now(), convergence)
		return outage.Seconds(), err
	})
}

func (b *bench) blackHole(ctx context.Context) error {
	return b.onRings(ctx, "Delivery in the 20 s after a black hole", percent, visibleRouters, lab.Config{}, b.swallow(ctx))
}

func (b *bench) deafBlackHole(ctx context.Context) error {
	return b.onRings(ctx, "Delivery after a black hole, no overhearing", percent, visibleRouters, lab.Config{Deaf: true}, b.swallow(ctx))
}

func (b *bench) swallow(ctx context.Context) fault {
	return func(m *mesh, flow *lab.Flow) (float64, error) {
		if err := m.Node(relay).Misbehave(lab.Conduct{Drop: 1}); err != nil {
			return 0, err
		}
		return flow.Watch(ctx, sized(b, 20*time.Second, 2*time.Second))
	}
}

// onRings records each contender's median. They run side by side, since they mostly wait.
func (b *bench) onRings(ctx context.Context, label string, format func(float64) string, names []string, config lab.Config, harm fault) error {
	config.Links = lab.Ring(3, 4)
	contenders := b.chosen(names...)
	failures := make([]error, len(contenders))
	var running sync.WaitGroup
	for i, c := range contenders {
		running.Go(func() {
			var figures []float64
			for range sized(b, b.Repeats, 1) {
				figure, err := onRing(ctx, c, config, harm)
				// Yggdrasil's way depends on its keys, so draw new ones.
				for tries := 1; errors.Is(err, errLongWay) && tries < 10; tries++ {
					figure, err = onRing(ctx, c, config, harm)
				}
				if err != nil {
					failures[i] = fmt.Errorf("%s: %w", c.name, err)
					return
				}
				figures = append(figures, figure)
			}
			b.record(label, c.name, format(median(figures)))
		})
	}
	running.Wait()
	return errors.Join(failures...)
}

func onRing(ctx context.Context, c contender, config lab.Config, harm fault) (float64, error) {
	m, err := c.start(ctx, config)
	if err != nil {
		return 0, err
	}
	defer m.Close()
	flow, err := m.steadyFlow(ctx, 0, ringSink)
	if err != nil {
		return 0, err
	}
	for deadline := time.Now().Add(settling); time.Now().Before(deadline); {
		// The random part keeps the fault from always falling at the same point between two hellos.
		period := 2*time.Second + rand.N(2*time.Second)
		before, errBefore := m.Node(relay).Sent()
		share, errWatch := flow.Watch(ctx, period)
		after, errAfter := m.Node(relay).Sent()
		if err := errors.Join(errBefore, errWatch, errAfter); err != nil {
			return 0, err
		}
		const flowBytesPerSecond = 50 * 1000
		if share == 1 && float64(after.Total.Bytes-before.Total.Bytes) > 0.9*flowBytesPerSecond*period.Seconds() {
			return harm(m, flow)
		}
	}
	return 0, errLongWay
}
