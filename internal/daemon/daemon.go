// Package daemon joins the protocol core to the kernel. It decides nothing
// about the mesh.
//
// One goroutine, the loop, owns the node and all that it reads and writes. The
// others (the servers, the log, the disk and slow calls to drivers) reach it
// only through its mailbox, so none of them can delay a packet.
//
// Frames come and go through package port, captures through package tap, and
// the host's own packets through the tunnel. Each side job is a type in a file
// of its name, and startup.go wires them all together.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"meshd/internal/config"
	"meshd/internal/control"
	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/join"
	"meshd/internal/daemon/port"
	"meshd/internal/daemon/tap"
	"meshd/internal/daemon/worker"
	"meshd/internal/identity"
	"meshd/internal/kernel"
	"meshd/internal/kernel/poll"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/proto"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
)

// ErrNoInterface means that the settings name no interface.
var ErrNoInterface = errors.New(`no interface is named; give one, as in "meshd run wlan0", or set interfaces, listen or peers in the config file`)

// Options are what the command line says.
type Options struct {
	Config   config.Source
	StateDir string
	Socket   string
	Version  string
	Log      io.Writer
	// Reload makes the daemon read its config again.
	Reload <-chan os.Signal
}

// daemon wires the parts together, and is the loop that drives them. No part
// refers to it: each is given the few interfaces and callbacks that it needs.
type daemon struct {
	options Options
	initial config.Config // has the settings that need a restart
	started time.Time
	undo    []func() error

	// These are safe for concurrent use, though of the poller's methods only Wake is.
	log     *eventlog.Log
	poller  *poll.Poller
	mailbox *worker.Mailbox
	workers *worker.Group
	queries *worker.Throttle

	reloading sync.Mutex // is held from reading the config until it applies, so that the last read wins

	// The rest belongs to the loop.
	config  config.Config
	now     time.Time
	slept   time.Duration // how long the host has been suspended since boot
	stopped bool
	timers  *clock.Clock // the daemon's own; the node has its own table
	key     *identity.Key
	node    *proto.Node
	host    *kernel.Host
	watcher *rtnl.Watcher
	repairs uint64
	reloads int

	ports  *port.Set
	taps   *tap.Set
	tunnel *tunnel
	groups *groupWatch
	access *accessControl
	udp    *udpLinks
	dns    *nameService

	radios      *join.Keeper
	radioReport join.Report

	surveys    *surveySchedule
	busyTimer  *clock.Timer
	batching   *batching
	forwarding *forwardingCheck
	fastPath   *fastPath
	gateways   *gateways
	sharing    *uplinkSharing
	underlay   *underlayWatch
	saver      *saver
	ledger     *lazyLedger
	battery    *batteryWatch
	systemd    *systemdNotifier
	warnings   *warnings
	history    trustHistory
}

// Run runs a node until ctx ends, and then undoes all that it did to the host.
// A wrong config or a missing privilege is found before anything is changed.
func Run(ctx context.Context, options Options) (err error) {
	settings, err := load(options.Config)
	if err != nil {
		return err
	}
	if err := kernel.Check(); err != nil {
		return err
	}
	if err := control.CheckVacant(options.Socket); err != nil {
		return err
	}
	now := time.Now()
	d := &daemon{options: options, config: settings, initial: settings, started: now, now: now, timers: clock.New(now)}
	defer func() { err = errors.Join(err, d.close()) }()
	// The control socket comes last, so that whoever finds it finds a working node.
	for _, step := range []func() error{d.openLoop, d.openMetrics, d.openNode, d.openRadios, d.openHost, d.openUDP, d.openResolver, d.openPorts, d.openControl} {
		if err := step(); err != nil {
			return err
		}
	}
	d.workers.Go(func() { d.awaitSignals(ctx) })
	d.announceReady()
	return d.run()
}

func load(source config.Source) (config.Config, error) {
	c, err := config.Load(source)
	if err == nil && !c.HasLinks() {
		err = ErrNoInterface
	}
	c.Node.Name = cmp.Or(c.Node.Name, hostName())
	return c, err
}

// atExit adds to what close does, in reverse order.
func (d *daemon) atExit(undo func() error) { d.undo = append(d.undo, undo) }

func (d *daemon) close() (err error) {
	if d.mailbox != nil {
		d.mailbox.Close()
	}
	for _, undo := range slices.Backward(d.undo) {
		err = errors.Join(err, undo())
	}
	return err
}

func (d *daemon) announceReady() {
	self := d.node.Self(d.now)
	d.log.Info("meshd is running", slog.String("version", d.options.Version), output.Node("id", self.ID),
		slog.String("name", string(d.config.Node.Name)), addressesAttr(self.Addresses), slog.String("tun", d.host.Tun().Name()))
	d.systemd.ready()
}

func addressesAttr(addresses []netip.Addr) slog.Attr {
	texts := make([]string, len(addresses))
	for i, addr := range addresses {
		texts[i] = addr.String()
	}
	return slog.String("addresses", strings.Join(texts, ","))
}

// closed reports whether the mesh has a key, without which no node can join.
func (d *daemon) closed() bool { return len(d.initial.Node.MeshKey) > 0 }

// statusLine is the summary that "systemctl status" shows.
func (d *daemon) statusLine() string {
	line := fmt.Sprintf("Address: %v, links: %d", d.node.Addresses()[0], len(d.node.Neighbors(d.now)))
	if d.forwarding.told.Unable {
		line += ", not relaying"
	}
	return line
}
