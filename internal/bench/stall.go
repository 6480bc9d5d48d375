package bench

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"meshd/internal/lab"
)

const longestStall = time.Minute

// stall is harder than a steady flow: TCP falls silent at the first loss, and leaves little evidence.
func (b *bench) stall(ctx context.Context) error {
	return inTurn(ctx, b.chosen(meshd, encrypted), func(c contender) error { return b.stallOf(ctx, c) })
}

func (b *bench) stallOf(ctx context.Context, c contender) error {
	for _, offloads := range []bool{false, true} {
		var stalls []float64
		for range sized(b, b.Repeats, 1) {
			stall, err := stallOnce(ctx, c, offloads)
			if err != nil {
				return err
			}
			stalls = append(stalls, stall.Seconds())
			fmt.Fprintf(b.Progress, "  %.1f s\n", stall.Seconds())
		}
		label, figure := "TCP stall at a black hole", fmt.Sprintf("%.1f s", median(stalls))
		if offloads {
			label += ", offloads on"
		}
		if median(stalls) >= longestStall.Seconds() {
			figure = fmt.Sprintf("over %.0f s", longestStall.Seconds())
		}
		b.record(label, c.name, figure)
	}
	return nil
}

func stallOnce(ctx context.Context, c contender, offloads bool) (time.Duration, error) {
	m, err := c.start(ctx, lab.Config{Links: lab.Ring(3, 4), Offloads: offloads})
	if err != nil {
		return 0, err
	}
	defer m.Close()
	streaming, end := context.WithCancel(ctx)
	var stream sync.WaitGroup
	defer stream.Wait()
	defer end()
	stream.Go(func() {
		// It is cut short, and the relays' counters tell how it fared.
		_, _ = m.Node(0).Transfer(streaming, m.Node(ringSink), m.addresses[ringSink], lab.TransferOptions{Duration: 2 * longestStall})
	})
	carries := func(node int, bytes uint64) func() bool {
		return func() bool {
			sent, err := m.Node(node).Sent()
			return err == nil && sent.Data.Bytes > bytes
		}
	}
	if err := lab.Await(ctx, longestStall, carries(relay, 100<<20)); err != nil {
		return 0, errors.Join(errors.New("the stream never took the short way"), err)
	}
	const detour = 5
	before, err := m.Node(detour).Sent()
	if err = errors.Join(err, m.Node(relay).Misbehave(lab.Conduct{Drop: 1})); err != nil {
		return 0, err
	}
	began := time.Now()
	_ = lab.Await(ctx, longestStall, carries(detour, before.Data.Bytes+1<<20)) // running out of time is a result
	return time.Since(began), ctx.Err()
}
