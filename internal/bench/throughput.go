package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"meshd/internal/lab"
)

func (b *bench) throughput(ctx context.Context) error {
	contenders := append(b.chosen(visibleRouters...), b.installed(yggdrasil, static)...)
	speeds, err := b.race(ctx, contenders)
	if err != nil {
		return err
	}
	ratio := func(name, to string) string { return fmt.Sprintf("%.2f", medianRatio(speeds[name], speeds[to])) }
	for _, c := range contenders {
		b.record("Three-hop TCP, to static", c.name, ratio(c.name, static))
		if speeds[yggdrasil] != nil {
			b.record("Three-hop TCP, to Yggdrasil", c.name, ratio(c.name, yggdrasil))
		}
	}
	b.table.notes = append(b.table.notes, fmt.Sprintf("Static routes carried %.0f Mbit/s, in a range from %.0f to %.0f.",
		median(speeds[static]), slices.Min(speeds[static]), slices.Max(speeds[static])))
	return nil
}

// race gives every contender a chain, and then runs one stream on each in turn, round after round.
func (b *bench) race(ctx context.Context, contenders []contender) (map[string][]float64, error) {
	const sink = 3
	meshes := map[string]*mesh{}
	for _, c := range contenders {
		m, err := c.start(ctx, lab.Config{Links: lab.Line(sink + 1)})
		if err != nil {
			return nil, err
		}
		defer m.Close()
		meshes[c.name] = m
	}
	err := inTurn(ctx, contenders, func(c contender) error {
		for _, from := range []int{0, sink} {
			flow, err := meshes[c.name].steadyFlow(ctx, from, sink-from)
			if err != nil {
				return err
			}
			flow.Stop()
		}
		return nil
	})
	speeds := map[string][]float64{}
	for round := 0; round < sized(b, b.Repeats, 1) && err == nil; round++ {
		err = inTurn(ctx, contenders, func(c contender) error {
			m := meshes[c.name]
			got, err := m.Node(0).Transfer(ctx, m.Node(sink), m.addresses[sink], lab.TransferOptions{Duration: sized(b, 3*time.Second, time.Second/2)})
			speeds[c.name] = append(speeds[c.name], got.Mbps())
			fmt.Fprintf(b.Progress, "  %s: %.0f Mbit/s\n", c.name, got.Mbps())
			return err
		})
	}
	if m := meshes[encrypted]; m != nil && err == nil {
		if sessions, failure := m.Node(0).Metric(ctx, "meshd_session_handshakes_total"); sessions == 0 {
			err = errors.Join(errors.New("the stream was not encrypted"), failure)
		}
	}
	return speeds, errors.Join(err, ctx.Err())
}
