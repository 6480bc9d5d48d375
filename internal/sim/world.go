// Package sim runs many nodes in one process, in virtual time. It drives the
// same core as the daemon, through a model of the kernel and of a radio medium
// with loss, delay, reordering, congestion and movement. A run is a function of
// its seed.
package sim

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/clock"
	"meshd/internal/wire"
)

// Config describes a world. The zero Config is a clean medium on which everyone overhears.
type Config struct {
	Seed uint64
	// Settings returns a node's settings; nil gives everyone the defaults.
	Settings func(node int, s *proto.Settings)
	// Saved returns what a node finds in its state directory at its first start.
	Saved func(w *World, node int) proto.Saved
	// Stagger, if set, starts each node at a random moment within that time, rather than all at once.
	Stagger time.Duration
	// NoDirectory is every node's: see proto.Config.
	NoDirectory bool
	Air
}

// World is the nodes, the medium between them, and the clock.
type World struct {
	config Config
	clock  *clock.Clock
	began  time.Time
	rand   *rand.Rand
	medium Medium

	Hosts   []*Host
	flows   []*Flow
	sockets map[socketKey]*socket
	byMAC   map[wire.MAC]*Host

	plaintexts plaintexts
	signatures signatures

	// Loops lists every forwarding loop that the kernel routes ever formed.
	Loops []error
	// Usage is of the built-in medium, which has airtime only with a BitRate.
	Usage Usage
	// Trace, if set, sees every frame as it is sent.
	Trace func(from *Host, frame wire.Envelope)
}

// New returns a world of that many running nodes, with no links yet.
func New(nodes int, config Config) *World {
	began := time.Unix(1_800_000_000, 0)
	config.Deaf = config.Deaf || config.Driver != nil && !config.Driver.Monitor
	w := &World{
		config: config, clock: clock.New(began), began: began, rand: rand.New(rand.NewPCG(config.Seed, 0)),
		byMAC: map[wire.MAC]*Host{}, sockets: map[socketKey]*socket{},
	}
	w.medium = &ether{w}
	for range nodes {
		w.newHost()
	}
	for _, h := range w.Hosts {
		if config.Saved != nil {
			h.Saved = config.Saved(w, h.Index)
		}
		if config.Stagger > 0 {
			w.After(time.Duration(w.rand.Int64N(int64(config.Stagger))), h.Start)
		} else {
			h.Start()
		}
	}
	return w
}

// SetMedium replaces the built-in medium.
func (w *World) SetMedium(m Medium) { w.medium = m }

// NextEvent returns the elapsed time at which something next happens, or limit if that is sooner.
func (w *World) NextEvent(limit time.Duration) time.Duration {
	if next := w.clock.Deadline(); !next.IsZero() {
		return min(next.Sub(w.began), limit)
	}
	return limit
}

// Now returns the virtual time.
func (w *World) Now() time.Time { return w.clock.Now() }

// Elapsed returns the virtual time since the world began.
func (w *World) Elapsed() time.Duration { return w.clock.Since(w.began) }

// Rand returns the world's source of chance, for scenarios that need some.
func (w *World) Rand() *rand.Rand { return w.rand }

// After runs a function at a later virtual time.
func (w *World) After(d time.Duration, run func()) { w.clock.After(d, run) }

// Run lets virtual time pass.
func (w *World) Run(d time.Duration) { w.RunUntil(d, func() bool { return false }) }

// RunUntil lets time pass until a condition holds, for at most limit, and reports whether it did.
func (w *World) RunUntil(limit time.Duration, condition func() bool) bool {
	end := w.Now().Add(limit)
	for !condition() {
		next := w.clock.Deadline()
		if next.IsZero() || next.After(end) {
			w.clock.Advance(end)
			return false
		}
		w.clock.Advance(next)
		w.clock.Fire()
	}
	return true
}

// Index returns the number of the node with that id, or -1.
func (w *World) Index(id wire.NodeID) int {
	for _, h := range w.Hosts {
		if h.ID() == id {
			return h.Index
		}
	}
	return -1
}

// checkLoop follows the kernel routes to dst from a node whose route has just changed.
// It stops at a host with an Interceptor, whose routes do not say where it sends packets.
func (w *World) checkLoop(start *Host, dst netip.Addr) {
	trail := []int{start.Index}
	for at := start; len(trail) <= len(w.Hosts); {
		if at = w.byMAC[at.routes[dst].Via.MAC]; at == nil || at.Interceptor != nil {
			return
		}
		if trail = append(trail, at.Index); at == start {
			w.Loops = append(w.Loops, fmt.Errorf("at %v the routes to %v run in a circle: %v", w.Elapsed(), dst, trail))
			return
		}
	}
}
