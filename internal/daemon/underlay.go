package daemon

import (
	"log/slog"
	"slices"
	"time"

	"meshd/internal/config"
	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/worker"
	"meshd/internal/kernel/underlay"
	"meshd/internal/proto/clock"
)

// underlayPeriod finds the changes to a tunnel that the kernel does not announce, such as a program's new socket.
const underlayPeriod = 2 * time.Second

// underlayWatch keeps the tunnels that carry the mesh from being routed into it.
type underlayWatch struct {
	log     *eventlog.Log
	workers *worker.Group
	protect func([]underlay.Flow) error
	timer   *clock.Timer

	finder      underlay.Finder // belongs to the worker while busy
	patterns    []string
	busy, again bool
	hidden      []string
}

// newUnderlayWatch makes its first search at once, so that the flows are known before any range is routed to the TUN.
func newUnderlayWatch(timers *clock.Clock, log *eventlog.Log, workers *worker.Group, protect func([]underlay.Flow) error, c config.Config) *underlayWatch {
	w := &underlayWatch{log: log, workers: workers, protect: protect, patterns: exposedInterfaces(c)}
	w.timer = timers.NewTimer(w.search)
	w.use(w.finder.Find(w.patterns))
	return w
}

// exposedInterfaces are none if nothing is accepted, since no outside address then leads into the mesh.
func exposedInterfaces(c config.Config) []string {
	if len(c.Node.Accept) == 0 {
		return nil
	}
	return c.Interfaces
}

// follow is for when the host or the config may have changed.
func (w *underlayWatch) follow(c config.Config) {
	if patterns := exposedInterfaces(c); len(patterns)+len(w.patterns) > 0 {
		w.patterns = patterns
		w.search()
	}
}

// search works off the loop, since it may read all of /proc.
func (w *underlayWatch) search() {
	if w.again = w.busy; w.busy {
		return
	}
	w.busy = true
	patterns := w.patterns
	w.workers.Offload(func() func() {
		found, err := w.finder.Find(patterns)
		return func() {
			w.busy = false
			w.use(found, err)
			if w.again {
				w.search()
			}
		}
	})
}

func (w *underlayWatch) use(found underlay.Underlay, err error) {
	if err != nil || found.Tunnels {
		w.timer.Set(underlayPeriod)
	}
	if err != nil {
		w.log.Failure("cannot look for tunnels that carry the mesh", err)
		return
	}
	w.log.Failure("cannot keep the mesh's tunnels out of the mesh", w.protect(found.Flows))
	for _, name := range found.Hidden {
		if !slices.Contains(w.hidden, name) {
			w.log.Write(slog.LevelWarn, "cannot see the program behind a tunnel, so its packets may be routed into the mesh; docs/gateways.md has rules that prevent it",
				slog.String("interface", name))
		}
	}
	w.hidden = found.Hidden
}
