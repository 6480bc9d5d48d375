package bench

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/rogue"
	"meshd/internal/wire"
)

// barrage is one phase of the flood. All its frames are made beforehand.
type barrage struct {
	name        string
	count, rate int
	send        func(i int)
}

// pace calls send count times, at a rate a second, and returns the rate that it reached.
func pace(ctx context.Context, count, rate int, send func(i int)) (float64, error) {
	began := time.Now()
	for i := range count {
		if early := time.Duration(i)*time.Second/time.Duration(rate) - time.Since(began); early > time.Millisecond {
			time.Sleep(early)
		}
		if ctx.Err() != nil {
			return 0, ctx.Err()
		}
		send(i)
	}
	return float64(count) / time.Since(began).Seconds(), nil
}

// flood aims three barrages at the relay of an established flow. During each, a newcomer starts beside it.
func (b *bench) flood(ctx context.Context) error {
	newcomers := []int{5, 6, 7}
	spare, links := append([]int{rogueNode}, newcomers...), lab.Line(4)
	for _, node := range spare {
		links = append(links, lab.Link{A: subject, B: node})
	}
	c := b.installed(meshd)[0]
	m, err := c.start(ctx, lab.Config{Links: links}, spare...)
	if err != nil {
		return err
	}
	defer m.Close()
	flow, err := m.steadyFlow(ctx, 0, 3)
	if err != nil {
		return err
	}
	radio, count := m.Node(rogueNode).Radio(), sized(b, 100_000, 20_000)

	junk := make([]byte, 1<<16)
	rand.Read(junk)
	err = b.endure(ctx, c, m, flow, newcomers[0], barrage{"junk", 5 * count, 50_000, func(i int) {
		_ = radio.Send(wire.Envelope{To: wire.Broadcast, Type: wire.EtherMesh, Payload: junk[i%60_000:][:46+i%200]}) // the daemon counts what came
	}})
	if err != nil {
		return err
	}

	r, err := m.startRogue(ctx)
	if err != nil {
		return err
	}
	defer r.Stop()
	requests, greetings := make([]*wire.Request, count), make([]wire.Envelope, count)
	for i := 0; i < count && ctx.Err() == nil; i++ {
		requests[i], greetings[i] = r.Request(netip.AddrFrom4([4]byte{10, 77, 99, 99})), rogue.Greeting()
	}
	if err := b.endure(ctx, c, m, flow, newcomers[1], barrage{"identities", count, 10_000, func(i int) { r.Say(requests[i]) }}); err != nil {
		return err
	}
	return b.endure(ctx, c, m, flow, newcomers[2], barrage{"MACs", count, 10_000, func(i int) { _ = radio.Send(greetings[i]) }})
}

func (b *bench) endure(ctx context.Context, c contender, m *mesh, flow *lab.Flow, newcomer int, fire barrage) error {
	target := m.processes[subject]
	logged := strings.Count(target.Log(), "\n")
	droppedBefore, err := m.dropped(ctx)
	if err != nil {
		return err
	}
	began := time.Now()
	during, end := context.WithCancel(ctx)
	var running sync.WaitGroup
	var peak int64
	running.Go(func() {
		for sleep(during, 50*time.Millisecond) == nil {
			resident, _ := target.Resident() // a daemon that has died fails below
			peak = max(peak, resident)
		}
	})
	joined := "no"
	running.Go(func() {
		if sleep(during, time.Second/2) != nil {
			return
		}
		if took, err := m.join(during, c, newcomer); err == nil {
			joined = fmt.Sprintf("in %.2f s", took.Seconds())
		}
	})
	rate, err := pace(ctx, fire.count, fire.rate, fire.send)
	ended := time.Now()
	end()
	running.Wait()
	err = errors.Join(err, sleep(ctx, time.Second))
	dropped, failure := m.dropped(ctx)
	if err = errors.Join(err, failure); err != nil {
		return err
	}
	record := func(label, figure string) { b.record("Flood of "+fire.name+": "+label, meshd, figure) }
	record("frames sent", fmt.Sprintf("%d at %.0f/s", fire.count, rate))
	record("drops counted", fmt.Sprint(dropped-droppedBefore))
	record("peak memory", mebibytes(peak))
	record("established flow", percent(flow.Delivered(began, ended)))
	record("log lines", fmt.Sprint(strings.Count(target.Log(), "\n")-logged))
	record("a newcomer joins", joined)
	return nil
}

// join starts a daemon, and returns how long it took to reach the far end of the chain.
func (m *mesh) join(ctx context.Context, c contender, id int) (time.Duration, error) {
	began := time.Now()
	if _, _, err := c.launch(ctx, c, m.Node(id)); err != nil {
		return 0, err
	}
	flow, err := m.Node(id).Flow(m.Node(3), m.addresses[3], lab.FlowOptions{})
	if err != nil {
		return 0, err
	}
	defer flow.Stop()
	return flow.AwaitDelivery(ctx, began, convergence)
}

// dropped sums what the subject has dropped, for any reason.
func (m *mesh) dropped(ctx context.Context) (total uint64, err error) {
	snapshot, err := control.Fetch(ctx, m.Node(subject).Socket())
	for _, count := range snapshot.Counters.Dropped {
		total += count
	}
	return total, err
}
