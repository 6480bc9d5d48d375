package daemon

import (
	"crypto/rand"
	"errors"
	"log/slog"
	"net/netip"
	"os"

	"meshd/internal/config"
	"meshd/internal/control"
	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/port"
	"meshd/internal/daemon/resolver"
	"meshd/internal/daemon/selftest"
	"meshd/internal/daemon/tap"
	"meshd/internal/daemon/udpswitch"
	"meshd/internal/daemon/worker"
	"meshd/internal/identity"
	"meshd/internal/kernel"
	"meshd/internal/kernel/battery"
	"meshd/internal/kernel/poll"
	"meshd/internal/kernel/wifi"
	"meshd/internal/metrics"
	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/state"
)

func (d *daemon) openLoop() (err error) {
	d.log = eventlog.New(d.options.Log, d.config.LogLevel)
	d.atExit(d.log.Close)
	if d.poller, err = poll.New(); err != nil {
		return err
	}
	d.atExit(d.poller.Close)
	d.mailbox = worker.NewMailbox(d.poller.Wake)
	d.workers, d.queries = worker.NewGroup(d.mailbox, d.log), worker.NewThrottle(d.mailbox)
	d.slept = poll.Suspended()
	d.batching = newBatching(d.timers, d.log, poll.SetBatch)
	d.warnings = &warnings{log: d.log}
	if d.initial.HasWeakMeshKey() { // only a restart changes the key
		d.warnings.set(aboutMeshKey, config.WeakMeshKey+"; "+config.WeakMeshKeyFix)
	}
	d.systemd = newSystemdNotifier(d.timers, d.log, d.statusLine)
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
		d.warnings.set(aboutKey, err.Error())
	case err != nil:
		return err
	case created:
		d.log.Info("made a new key", slog.String("directory", d.options.StateDir))
	}
	saved, err := dir.Load()
	d.log.Failure("starting without the saved state", err)
	d.key = identity.NewKey(seed)
	c := proto.Config{Key: d.key, Settings: d.config.Node, Saved: saved, Version: d.options.Version, Entropy: rand.Reader}
	rand.Read(c.Seed[:])
	d.node = proto.New(d.now, c)

	d.saver = startSaver(d.timers, d.mailbox, d.warnings, d.node.Save, dir.Save)
	d.atExit(func() error {
		d.log.Failure("the state was not saved", d.saver.close())
		return nil
	})
	d.ledger = &lazyLedger{
		clock: d.timers, log: d.log, warnings: d.warnings, mailbox: d.mailbox, workers: d.workers, send: d.node.SendDatagram,
		path: dir.Path(ledgerFile), self: d.node.Self(d.now).ID,
	}
	d.atExit(d.ledger.close)
	return d.ledger.start(bankRoleOf(d.config))
}

func (d *daemon) openHost() (err error) {
	d.host, err = kernel.Open(kernel.Config{
		Prefixes:  []netip.Prefix{d.config.Node.Prefix4, d.config.Node.Prefix6},
		Addresses: d.node.Addresses(), MTU: proto.MTU, Journal: journalPath(d.options.Socket), Reserved: d.config.Interfaces,
	})
	if err != nil {
		return err
	}
	d.atExit(d.host.Close)
	if d.watcher, err = d.host.Watch(); err != nil {
		return err
	}
	d.atExit(d.watcher.Close)
	d.poller.Add(d.watcher.FD())
	d.surveys = newSurveySchedule(d.timers, d.log, d.survey)
	d.busyTimer = d.timers.NewTimer(d.whileBusy)
	tester := &selftest.Tester{Clock: d.timers, Host: &d.host.Forwarding, Send: func(frames []output.Frame) { d.ports.Send(frames) }}
	d.tunnel = &tunnel{
		clock: d.timers, log: d.log, poller: d.poller, host: d.host, surveys: d.surveys,
		deliver: d.node.MarkedPacket, apply: d.apply, traffic: d.noteTraffic, dropped: map[control.Reason]uint64{},
	}
	d.groups = newGroupWatch(d.timers, d.log, d.host.Groups, d.node.SetGroups)
	d.tunnel.takers = append(d.tunnel.takers, d.groups.takes)
	d.access = &accessControl{log: d.log, warnings: d.warnings, setAccess: d.host.SetAccess, closed: d.closed()}
	d.forwarding = &forwardingCheck{clock: d.timers, log: d.log, host: &d.host.Forwarding, test: tester.Start, changed: func(r proto.Relaying) {
		d.node.SetRelaying(d.now, r)
		d.systemd.statusSoon()
	}}
	d.fastPath = newFastPath(d.timers, d.log, d.node.Sampling, d.host.Forwarding.SetFastPath)
	d.tunnel.takers = append(d.tunnel.takers, tester.Takes)
	tester.Write, tester.Done = d.tunnel.write, d.forwarding.judge
	d.gateways = &gateways{
		clock: d.timers, log: d.log, workers: d.workers, host: d.host, surveys: d.surveys,
		startMonitor: uplinkStarter(d.poller.Wake), offer: d.offerUplink,
	}
	d.sharing = &uplinkSharing{
		log: d.log, warnings: d.warnings, surveys: d.surveys, host: &d.host.Sharing, addresses: d.node.Addresses, write: d.tunnel.write,
	}
	return nil
}

// journalPath is where the original sysctls are kept. Each daemon on a machine has a socket of its own.
func journalPath(socket string) string { return socket + ".sysctls" }

// openUDP opens no socket yet: followInterfaces does, if the config asks for one.
func (d *daemon) openUDP() error {
	d.underlay = newUnderlayWatch(d.timers, d.log, d.workers, d.host.Underlay.Set, d.config)
	d.udp = &udpLinks{log: d.log, warnings: d.warnings, surveys: d.surveys, underlay: d.underlay, runner: udpswitch.New(udpswitch.Env{
		Keys: identity.NewKeyring(d.key, d.initial.Node.MeshKey), Prefixes: []netip.Prefix{d.initial.Node.Prefix4, d.initial.Node.Prefix6},
		Tun: d.host.Tun().Index, Protect: d.underlay.setOwnPorts, Wake: d.poller.Wake,
	})}
	d.atExit(d.udp.runner.Close)
	return nil
}

// openResolver opens no socket yet: openPorts has it do so, once there is someone to wait for its goroutines.
func (d *daemon) openResolver() error {
	d.dns = &nameService{mailbox: d.mailbox, workers: d.workers, warnings: d.warnings, resolver: resolver.New(resolver.Env{
		Clock: d.timers, Log: d.log, Mailbox: d.mailbox, Workers: d.workers, Prefix4: d.initial.Node.Prefix4, Prefix6: d.initial.Node.Prefix6,
		Mesh:  meshNames{node: d.node, now: d.timers.Now, ownUplink: d.gateways.ownUplinkWorks},
		Write: d.tunnel.write, Pass: func(packet []byte) { d.node.MarkedPacket(d.now, packet, 0) },
		Warn: func(sentences ...string) { d.warnings.set(aboutResolver, sentences...) },
	})}
	d.tunnel.takers = append(d.tunnel.takers, d.dns.resolver.Takes)
	return nil
}

func (d *daemon) openPorts() error {
	client, err := wifi.Open()
	if err != nil {
		return err
	}
	d.atExit(client.Close)
	d.taps = tap.NewSet(tap.Env{
		Clock: d.timers, Log: d.log, Poller: d.poller, Workers: d.workers, Node: d.node, Survey: d.surveys,
		Apply: d.apply, Traffic: d.noteTraffic, Warn: func(sentences ...string) { d.warnings.set(aboutTaps, sentences...) },
	})
	d.ports = port.NewSet(port.Env{
		Clock: d.timers, Log: d.log, Poller: d.poller, Workers: d.workers, Node: d.node, Survey: d.surveys,
		Host: d.host, WiFi: client, JoinMode: d.joinMode(), Taps: d.taps, Apply: d.apply, ReadTUNs: func() { d.tunnel.read(true) },
	})
	d.atExit(d.stopWorkers)
	d.applyInitialState()
	_, err = client.Sweep()
	d.log.Failure("cannot remove the monitor interfaces of an earlier run", err)
	d.workers.Go(func() { d.radios.Run(d.mailbox.Closed()) })
	d.followInterfaces()
	d.checkHost()
	d.followUplink(true)
	d.dns.follow(d.config, d.host.Tun())
	d.battery = newBatteryWatch(d.timers, d.log, d.warnings, d.workers, os.DirFS(battery.Supplies), d.node.SetLowBattery)
	d.battery.setThreshold(d.config.LowBattery)
	return nil
}

// applyInitialState prepares the host before the first port opens.
func (d *daemon) applyInitialState() {
	d.tunnel.poll()
	// kernel.Open has set the addresses already. Reporting a change of neighbours
	// installs the access list, so that a closed mesh is never open on any port.
	actions := d.node.Actions()
	actions.Changed = actions.Changed&^output.Addresses | output.Neighbors
	d.tunnel.setPrefixes(d.node.TunPrefixes())
	d.apply()
	d.tunnel.steer(d.config.Node.Classes)
}

// stopWorkers closes all that may have a worker running, and waits for the workers.
func (d *daemon) stopWorkers() error {
	d.gateways.close()
	d.ports.Close()
	d.dns.close()
	d.workers.Wait()
	return nil
}

func (d *daemon) openControl() error {
	server, err := control.Serve(d.options.Socket, d.snapshot)
	if err == nil {
		d.atExit(server.Close)
	}
	return err
}
