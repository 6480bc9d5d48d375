// Package trial runs the cases of a scenario, and measures them.
package trial

import (
	"cmp"
	"context"
	"runtime"
	"time"

	"meshd/internal/sim"
	"meshd/internal/sim/ns3"
	"meshd/internal/sim/scenario"
)

// Trial is one case with one seed.
type Trial struct {
	scenario.Setup
	Seed    uint64
	Program string // the ns-3 radio, if the case needs it
	// Progress, if set, is called after each virtual second.
	Progress func()
}

// protocol is what carries a run's traffic.
type protocol interface {
	Open(from, to, size int) *sim.Flow
	// measure is called after the radios are closed.
	measure(*Result)
}

// radios is what makes a run's time pass.
type radios interface {
	Run(time.Duration) error
	Close() (sim.Usage, error)
}

type builtin struct {
	world     *sim.World
	cancelled func() bool // one second of a large mesh can take long
}

func (b builtin) Run(d time.Duration) error { b.world.RunUntil(d, b.cancelled); return nil }
func (b builtin) Close() (sim.Usage, error) { return b.world.Usage, nil }

type baseline struct{ *ns3.Baseline }

func (b baseline) measure(r *Result) { r.sent = b.Sent() }

// run is a trial under way.
type run struct {
	Trial
	world    *sim.World
	terrain  *sim.Terrain
	conducts []sim.Conduct
	protocol protocol
	radios   radios
	flows    []*flow
}

// Run carries out the trial. All of its result but the wall time and the heap is a function of the trial.
func (t Trial) Run(ctx context.Context) (Result, error) {
	began := time.Now()
	r := &run{Trial: t, terrain: terrain(t.Setup, t.Seed), conducts: conducts(t.Setup, t.Seed)}
	if err := r.start(ctx); err != nil {
		return Result{}, err
	}
	for _, p := range pairs(t.Setup, t.Seed) {
		r.world.After(p.start, func() { r.startFlow(p) })
	}
	for left := t.Duration; left > 0 && ctx.Err() == nil; left -= time.Second {
		if err := r.radios.Run(min(left, time.Second)); err != nil {
			return Result{}, err
		}
		if t.Progress != nil {
			t.Progress()
		}
	}
	usage, err := r.radios.Close()
	if err = cmp.Or(ctx.Err(), err); err != nil {
		return Result{}, err
	}
	result := r.measure(usage)
	result.Figures[wallTime] = time.Since(began).Seconds()
	result.Figures[heap] = liveHeap() / 1e6
	runtime.KeepAlive(r)
	return result, nil
}

func liveHeap() float64 {
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	return float64(memory.HeapAlloc)
}

var drivers = map[scenario.Driver]*sim.Driver{
	scenario.Ideal: sim.Ideal, scenario.Pi: sim.Pi, scenario.Silent: sim.Silent, scenario.RTW88: sim.RTW88, scenario.MT76: sim.MT76,
}

func airOf(radio scenario.Radio) sim.Air {
	driver := drivers[radio.Driver]
	air := sim.Air{Deaf: !radio.Overhear || !driver.Monitor, Tries: radio.Tries, BitRate: int(radio.BitRate * 1e6), Driver: driver}
	if !radio.Status {
		air.Driver = &sim.Driver{Monitor: driver.Monitor, NoStatus: true}
	}
	return air
}

func (r *run) start(ctx context.Context) (err error) {
	// Nodes that all start at one instant would stay in step, as no real ones do.
	world := sim.Config{Seed: r.Seed, Stagger: time.Second, Air: airOf(r.Radio)}
	if r.Radio.Status {
		world.Signal = r.terrain.Signal
	}
	air := ns3.Config{
		Program: r.Program, Seed: r.Seed, Terrain: r.terrain, BitRate: r.Radio.BitRate, Tries: r.Radio.Tries, Deaf: world.Deaf,
	}
	var stations []*sim.Radio
	switch r.Protocol {
	case scenario.Meshd:
		r.protocol, stations = r.startMeshd(world)
	case scenario.VCG:
		r.world = sim.New(0, world)
		r.protocol, stations = startVCG(r.world, r.terrain.Nodes)
	default:
		r.world = sim.New(0, world)
		r.terrain.Follow(r.world, nil)
		b, err := ns3.StartBaseline(ctx, r.world, string(r.Protocol), r.conducts, air)
		r.protocol, r.radios = baseline{b}, b
		return err
	}
	if r.Radio.Model == scenario.Builtin {
		r.terrain.Follow(r.world, stations)
		r.radios = builtin{r.world, func() bool { return ctx.Err() != nil }}
		return nil
	}
	r.terrain.Follow(r.world, nil)
	r.radios, err = ns3.Attach(ctx, r.world, stations, air)
	return err
}
