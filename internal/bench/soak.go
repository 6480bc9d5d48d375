package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
)

// The soak runs on a grid whose corners talk to each other. The bank is never
// restarted, and so shows what leaks slowly; nor is one corner.
const (
	soakWidth, soakHeight = 4, 3
	bankNode, elder       = 5, 0
	soakRate              = 20
	firstPort             = 7000
)

var (
	strategies = []string{"trusted", "reliable", "priced", "split"}
	soakPairs  = []lab.Link{{A: elder, B: 11}, {A: 8, B: 3}}
)

// soaking is a soak in progress.
type soaking struct {
	*lab.Lab
	pristine map[int][]string // each node's footprint before its daemon
	young    map[int]holdings
	flows    map[string][]*lab.Flow // by strategy
}

func (b *bench) soak(ctx context.Context) error {
	binary, err := b.build(ctx, "-race")
	if err != nil {
		return err
	}
	if b.Meshd != "" {
		b.table.notes = append(b.table.notes, "The soak could find data races only if --meshd was built with -race.")
	}
	links := lab.Grid(soakWidth, soakHeight)
	l, err := lab.New(lab.Config{Links: links})
	if err != nil {
		return err
	}
	defer l.Close()
	s := &soaking{Lab: l, pristine: map[int][]string{}, young: map[int]holdings{}, flows: map[string][]*lab.Flow{}}
	period := sized(b, b.Soak, min(b.Soak, 10*time.Second))
	if err := s.start(ctx, binary); err != nil {
		return err
	}
	if err := s.startFlows(ctx, period+2*convergence); err != nil {
		return err
	}
	began, faults, random := time.Now(), 0, rand.New(rand.NewPCG(1, 1))
	for ; time.Since(began) < period; faults++ {
		if err := s.upset(ctx, random, links); err != nil {
			return err
		}
	}
	ended := time.Now()
	b.record(fmt.Sprintf("Soak: faults in %v", period), meshd, fmt.Sprint(faults))
	var failures error
	for _, strategy := range strategies {
		var share float64
		for _, flow := range s.flows[strategy] {
			failures = errors.Join(failures, flow.AwaitSteady(ctx, time.Second, time.Minute))
			share += flow.Delivered(began, ended) / float64(len(soakPairs))
			flow.Stop()
		}
		b.record("Soak: delivery, "+strategy, meshd, percent(share))
	}
	for _, audit := range audits {
		verdict := "yes"
		if err := audit.check(s, ctx); err != nil {
			verdict, failures = "NO", errors.Join(failures, err)
		}
		b.record("Soak: "+audit.claim, meshd, verdict)
	}
	return failures
}

func (s *soaking) start(ctx context.Context, binary string) (err error) {
	for _, node := range s.Nodes() {
		if s.pristine[node.ID], err = node.Footprint(); err != nil {
			return err
		}
	}
	options := lab.DaemonOptions{Binary: binary, Numbered: true, Set: []string{"bank.serve=true"}}
	daemon, err := s.Node(bankNode).StartDaemon(options)
	if err == nil {
		err = daemon.AwaitReady(ctx)
	}
	if err != nil {
		return err
	}
	bank, err := control.Fetch(ctx, s.Node(bankNode).Socket())
	if err != nil {
		return err
	}
	// The bank must name itself too, to be paid as a relay.
	options.Config = fmt.Sprintf("priced.bank = %q\n", bank.Status.ID)
	for i, strategy := range strategies[1:] {
		options.Config += fmt.Sprintf("[[class]]\nname = %q\nprotocol = \"udp\"\nport = %d\nstrategy = %[1]q\n", strategy, firstPort+1+i)
	}
	if err := daemon.Stop(); err != nil {
		return err
	}
	if _, err := s.Node(bankNode).StartDaemon(options); err != nil {
		return err
	}
	options.Set = nil
	return errors.Join(s.StartDaemons(ctx, options), s.Node(bankNode).Daemon.AwaitReady(ctx))
}

func (s *soaking) startFlows(ctx context.Context, limit time.Duration) (err error) {
	for i, strategy := range strategies {
		for _, pair := range soakPairs {
			options := lab.FlowOptions{Label: lab.Label{Port: uint16(firstPort + i)}, Rate: soakRate, Count: int(soakRate * limit.Seconds())}
			flow, err := s.Node(pair.A).Flow(s.Node(pair.B), s.Node(pair.B).Numbered(), options)
			if err == nil {
				err = flow.AwaitSteady(ctx, time.Second/2, time.Minute)
			}
			if err != nil {
				return fmt.Errorf("%s, before any fault: %w", strategy, err)
			}
			s.flows[strategy] = append(s.flows[strategy], flow)
		}
	}
	for _, node := range s.Nodes() {
		if s.young[node.ID], err = held(ctx, node); err != nil {
			return err
		}
	}
	return nil
}

// upset causes one fault, lets it last a moment, and undoes it.
func (s *soaking) upset(ctx context.Context, random *rand.Rand, links []lab.Link) error {
	pause := func() error { return sleep(ctx, time.Duration(200+random.IntN(1800))*time.Millisecond) }
	node, link := s.Node(random.IntN(soakWidth*soakHeight)), links[random.IntN(len(links))]
	if !node.Daemon.Running() {
		return fmt.Errorf("%s has died:\n%s", node.Daemon.Name, node.Daemon.Log())
	}
	mortal := node.ID != bankNode && node.ID != elder
	switch kind := random.IntN(5); {
	case kind == 0 && mortal:
		node.Daemon.Kill()
		return errors.Join(pause(), node.Daemon.Restart(ctx), pause())
	case kind == 1 && mortal:
		return errors.Join(node.Daemon.Restart(ctx), pause())
	case kind <= 2:
		return errors.Join(node.Radio().Unplug(), pause(), node.Radio().Plug(), pause())
	default:
		return errors.Join(s.Cut(link.A, link.B), pause(), s.Reconnect(link.A, link.B), pause())
	}
}
