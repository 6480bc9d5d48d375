// Package daemon joins the protocol core to the kernel. It decides nothing
// about the mesh.
//
// One goroutine, the loop, owns the node and all that it reads and writes. The
// others (the servers, the log, the disk and slow calls to drivers) reach it
// only through its mailbox, so none of them can delay a packet.
package daemon

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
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
	"meshd/internal/identity"
	"meshd/internal/kernel"
	"meshd/internal/kernel/poll"
	"meshd/internal/kernel/wifi"
	"meshd/internal/metrics"
	"meshd/internal/proto"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/state"
)

// ErrNoInterface means that the settings name no interface.
var ErrNoInterface = errors.New(`no interface is named; give one, as in "meshd run wlan0", or set interfaces in the config file`)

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

type daemon struct {
	options Options
	config  config.Config
	initial config.Config // has the settings that need a restart
	started time.Time
	log     *logbook
	poller  *poll.Poller
	mailbox *mailbox
	helpers sync.WaitGroup
	undo    []func() error

	// The rest belongs to the loop.
	now      time.Time
	chores   *clock.Clock
	node     *proto.Node
	host     *kernel.Host
	wifi     *wifi.Client
	radios   []*radio
	refusing bool // the gate was last told of a foe

	tunnel
	pacing
	upkeep
	gateways
	saving
	tally
	warnings
	service
	history
	books
	batteryWatch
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
	d := &daemon{options: options, config: settings, initial: settings, started: now, now: now, chores: clock.New(now)}
	defer func() { err = errors.Join(err, d.close()) }()
	// The control socket comes last, so that whoever finds it finds a working node.
	for _, step := range []func() error{d.openLoop, d.openMetrics, d.openNode, d.openHost, d.openRadios, d.openControl} {
		if err := step(); err != nil {
			return err
		}
	}
	d.helpers.Go(func() { d.awaitSignals(ctx) })
	d.announceReady()
	return d.run()
}

func load(source config.Source) (config.Config, error) {
	c, err := config.Load(source)
	if err == nil && len(c.Interfaces) == 0 {
		err = ErrNoInterface
	}
	c.Node.Name = cmp.Or(c.Node.Name, hostName())
	return c, err
}

// atExit adds to what close does, in reverse order.
func (d *daemon) atExit(undo func() error) { d.undo = append(d.undo, undo) }

func (d *daemon) close() (err error) {
	if d.mailbox != nil {
		d.mailbox.close()
	}
	for _, undo := range slices.Backward(d.undo) {
		err = errors.Join(err, undo())
	}
	return err
}

func (d *daemon) openLoop() (err error) {
	d.log = newLogbook(d.options.Log, d.config.LogLevel)
	d.atExit(d.log.close)
	if d.poller, err = poll.New(); err != nil {
		return err
	}
	d.atExit(d.poller.Close)
	d.mailbox = newMailbox(d.poller.Wake)
	d.startPacing()
	d.startTally()
	d.startService()
	return nil
}

func (d *daemon) openMetrics() error {
	if d.config.Metrics == "" {
		return nil
	}
	server, err := metrics.Serve(d.config.Metrics, d.snapshot)
	if err == nil {
		d.atExit(server.Close)
	}
	return err
}

func (d *daemon) openNode() error {
	dir, err := state.Open(d.options.StateDir)
	if err != nil {
		return err
	}
	d.atExit(dir.Close)
	seed, created, err := dir.Key()
	switch {
	case errors.Is(err, state.ErrNotSaved):
		d.warn(aboutKey, err.Error())
	case err != nil:
		return err
	case created:
		d.log.info("made a new key", slog.String("directory", d.options.StateDir))
	}
	saved, err := dir.Load()
	d.log.failure("starting without the saved state", err)
	c := proto.Config{Key: identity.NewKey(seed), Settings: d.config.Node, Saved: saved}
	rand.Read(c.Seed[:])
	d.node = proto.New(d.now, c)
	d.startSaving(dir)
	return d.startLedger(dir.Path(ledgerFile))
}

func (d *daemon) openHost() (err error) {
	d.host, err = kernel.Open(kernel.Config{
		Prefixes:  []netip.Prefix{d.config.Node.Prefix4, d.config.Node.Prefix6},
		Addresses: d.node.Addresses(), MTU: proto.MTU, Journal: journalPath(d.options.Socket),
	})
	if err != nil {
		return err
	}
	d.atExit(d.host.Close)
	if err := d.startUpkeep(); err != nil {
		return err
	}
	d.pollTunnels()
	// kernel.Open has the addresses. The gate of a closed mesh must be shut before a radio is added.
	actions := d.node.Actions()
	actions.Changed = actions.Changed&^output.Addresses | output.Neighbors
	d.catchRanges()
	d.apply()
	d.steerClasses()
	return nil
}

// journalPath is where the original sysctls are kept. Each daemon on a machine has a socket of its own.
func journalPath(socket string) string { return socket + ".sysctls" }

func (d *daemon) openRadios() (err error) {
	if d.wifi, err = wifi.Open(); err != nil {
		return err
	}
	d.atExit(d.wifi.Close)
	d.atExit(d.closeRadios)
	_, err = d.wifi.Sweep()
	d.log.failure("cannot remove the monitor interfaces of an earlier run", err)
	d.followInterfaces()
	d.checkHost()
	d.followUplinks()
	d.startBattery()
	return nil
}

// closeRadios ends all that may have a helper at work, and waits for those.
func (d *daemon) closeRadios() error {
	d.closeUplinks()
	for _, r := range d.radios {
		d.release(r)
	}
	d.helpers.Wait()
	return nil
}

func (d *daemon) openControl() error {
	server, err := control.Serve(d.options.Socket, d.snapshot)
	if err == nil {
		d.atExit(server.Close)
	}
	return err
}

func (d *daemon) announceReady() {
	self := d.node.Self(d.now)
	d.log.info("meshd is running", slog.String("version", d.options.Version), output.Node("id", self.ID),
		slog.String("name", string(d.config.Node.Name)), addressesAttr(self.Addresses))
	d.notifyReady()
}

func addressesAttr(addresses []netip.Addr) slog.Attr {
	texts := make([]string, len(addresses))
	for i, addr := range addresses {
		texts[i] = addr.String()
	}
	return slog.String("addresses", strings.Join(texts, ","))
}
