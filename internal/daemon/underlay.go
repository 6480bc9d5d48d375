package daemon

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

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
	config      config.Config
	peers       []netip.Addr // of the links over UDP
	busy, again bool
	hidden      []string
	own, found  []underlay.Flow
}

// newUnderlayWatch makes its first search at once, so that the flows are known before any range is routed to the TUN.
func newUnderlayWatch(timers *clock.Clock, log *eventlog.Log, workers *worker.Group, protect func([]underlay.Flow) error, c config.Config) *underlayWatch {
	w := &underlayWatch{log: log, workers: workers, protect: protect, config: c}
	w.timer = timers.NewTimer(w.search)
	patterns, peers := w.roots()
	w.use(w.finder.Find(patterns, peers...))
	return w
}

// exposed is false if nothing is accepted, since no outside address then leads into the mesh.
func (w *underlayWatch) exposed() bool { return len(w.config.Node.Accept) > 0 }

// roots returns where a search starts.
func (w *underlayWatch) roots() (patterns []string, peers []netip.Addr) {
	if !w.exposed() {
		return nil, nil
	}
	return w.config.Interfaces, slices.Concat(w.config.UDP.Addresses(), w.peers)
}

// follow is for when the host or the config may have changed.
func (w *underlayWatch) follow(c config.Config) {
	wasExposed := w.exposed()
	if w.config = c; w.exposed() || wasExposed {
		w.search()
	}
}

// setOwnPorts protects the daemon's own UDP sockets, before it returns.
func (w *underlayWatch) setOwnPorts(ports []uint16) {
	w.own = nil
	for _, port := range ports {
		w.own = append(w.own, underlay.Flow{Protocol: unix.IPPROTO_UDP, LocalPort: port})
	}
	w.install()
}

// setPeers names the addresses that those sockets send to, which may lie behind a tunnel in turn.
func (w *underlayWatch) setPeers(peers []netip.Addr) {
	if slices.Equal(peers, w.peers) {
		return
	}
	if w.peers = peers; w.exposed() {
		w.search()
	}
}

func (w *underlayWatch) install() {
	w.log.Failure("cannot keep the mesh's tunnels out of the mesh", w.protect(slices.Concat(w.own, w.found)))
}

// search works off the loop, since it may read all of /proc.
func (w *underlayWatch) search() {
	if w.again = w.busy; w.busy {
		return
	}
	w.busy = true
	patterns, peers := w.roots()
	w.workers.Offload(func() func() {
		found, err := w.finder.Find(patterns, peers...)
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
	w.found = found.Flows
	w.install()
	for _, name := range found.Hidden {
		if !slices.Contains(w.hidden, name) {
			w.log.Write(slog.LevelWarn, "cannot see the program behind a tunnel, so its packets may be routed into the mesh; docs/gateways.md has rules that prevent it",
				slog.String("interface", name))
		}
	}
	w.hidden = found.Hidden
}
