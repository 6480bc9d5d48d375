package port

import (
	"errors"
	"log/slog"
	"slices"
	"strings"

	"meshd/internal/control"
	"meshd/internal/daemon/tap"
	"meshd/internal/kernel/ether"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/selection"
	"meshd/internal/kernel/wifi"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
	"meshd/internal/wire/sample"
)

// netInterface is a network interface, as it was when its port was opened.
type netInterface struct{ rtnl.Link }

func (i *netInterface) id() output.InterfaceID { return output.InterfaceID(i.Index) }

func (i *netInterface) station(mac wire.MAC) output.Station {
	return output.Station{Interface: i.id(), MAC: mac}
}

func (i *netInterface) attr() slog.Attr { return slog.String("interface", i.Name) }

// Port is an interface on which the mesh runs. Whenever the interface changes,
// its Port is closed and another is opened.
type Port struct {
	env       *Env
	link      netInterface
	socket    *ether.Socket
	tap       *tap.Tap  // nil while it cannot be opened
	wireless  *wireless // nil on Ethernet
	inPlaceOf []string  // the ports of this bridge or bond that the config names
	broken    bool      // its socket is dead, and it waits for the next survey

	outgoing     []wire.Envelope // reused by each send
	overflows    uint64          // of the socket, when last read
	policer      policer
	policerTimer *clock.Timer
	queue        queue
	speed        speed
}

// open opens an interface's socket. Nothing is read from it until start.
func open(env *Env, l rtnl.Link) (*Port, error) {
	p := &Port{env: env, link: netInterface{l}}
	ifi, err := env.WiFi.Lookup(l.Index)
	if err == nil {
		p.wireless = &wireless{env: env, link: p.link, ifi: ifi}
	} else if !errors.Is(err, wifi.ErrNotWiFi) {
		return nil, err
	}
	if p.socket, err = ether.Listen(l); err != nil {
		return nil, err
	}
	return p, nil
}

// keepTap opens the port's tap if it has none. Without one the port still carries traffic.
func (p *Port) keepTap() error {
	if p.tap != nil {
		return nil
	}
	// Promiscuous mode overhears nothing on Wi-Fi.
	capture, err := ether.OpenTap(p.link.Index, p.wireless == nil)
	if err != nil {
		return err
	}
	p.tap = tap.New(p.link.Name, capture, sample.EthernetPrologue(p.link.MAC), p.observeEthernet)
	p.env.Taps.Add(p.tap)
	return nil
}

// start prepares the host to relay on the port, and hands it to the node.
func (p *Port) start() {
	env, l := p.env, &p.link
	// The host remembers any setting that the kernel refuses here, and each repair tries it again.
	env.Log.Failure("cannot prepare an interface to relay", env.Host.AddPort(l.Index), l.attr())
	env.Poller.Add(p.socket.FD())
	p.policerTimer = env.Clock.NewTimer(p.reviewPolicer)
	described := link.Interface{ID: l.id(), Name: l.Name, MAC: l.MAC, MTU: l.MTU}
	p.speed = speed{env: env, id: l.id()}
	if p.wireless != nil {
		described.Wireless, described.Emission = true, p.wireless.emission()
		p.wireless.stations.start(env, l.id(), func() ([]wifi.Station, error) { return env.WiFi.Stations(p.wireless.ifi) })
	} else {
		p.speed.read = func() wire.Speed { return ether.Speed(l.Link) }
		p.speed.reported = p.speed.read()
		described.Speed = p.speed.reported
	}
	env.Node.AddInterface(env.Clock.Now(), described)
	p.readQueue() // drops from before the port was opened must not count as congestion
	env.Log.Info("using an interface", l.attr(), slog.String("mode", p.mode()), slog.String("mac", l.MAC.String()), slog.Int("mtu", l.MTU))
}

// isOn reports whether the port was opened on l, and l has not changed since.
func (p *Port) isOn(l selection.Link) bool { return p.link.Link == l.Link }

// standIn notes for which of its own ports a bridge or a bond is used.
func (p *Port) standIn(names []string) {
	if len(names) > 0 && !slices.Equal(names, p.inPlaceOf) {
		p.env.Log.Info("using a "+p.link.Kind+" in place of its ports", p.link.attr(), slog.String("ports", strings.Join(names, ",")))
	}
	p.inPlaceOf = names
}

// close closes the port's sockets, and undoes what was done to its driver.
func (p *Port) close() {
	p.policerTimer.Stop()
	p.speed.stopped = true
	p.env.Poller.Remove(p.socket.FD())
	p.env.Workers.CloseLater(p.socket.Close)
	if p.tap != nil {
		p.env.Taps.Remove(p.tap)
	}
	if p.wireless != nil {
		p.wireless.restore()
	}
}

// fail stops polling a socket that has failed, and asks for the survey that replaces the port.
func (p *Port) fail(err error) {
	if !errors.Is(err, ether.ErrGone) {
		p.env.Log.Failure("an interface has failed", err, p.link.attr())
	}
	p.broken = true
	p.env.Poller.Remove(p.socket.FD())
	p.env.Survey.Soon()
}

func (p *Port) failed() bool { return p.broken || p.tap != nil && p.tap.Broken() }

func (p *Port) changedMode() bool { return p.wireless != nil && p.wireless.changedMode() }

func (p *Port) mode() string {
	if p.wireless == nil {
		return "ethernet"
	}
	return string(p.wireless.ifi.Mode)
}

func (p *Port) describe() control.Interface {
	i := control.Interface{Name: p.link.Name, MAC: p.link.MAC, MTU: p.link.MTU, Mode: p.mode(), InPlaceOf: p.inPlaceOf}
	if p.wireless != nil && p.wireless.monitor != nil {
		i.Monitor = p.wireless.monitor.Name
	}
	return i
}

// countDrops adds all that the port has dropped to totals.
func (p *Port) countDrops(totals map[control.Reason]uint64) {
	losses := p.socket.Losses()
	totals[control.Flood] += p.policer.dropped
	totals[control.SocketFull] += p.socket.Dropped()
	totals[control.Truncated] += losses.Truncated
	totals[control.LinkDown] += losses.LinkDown
	totals[control.QueueFull] += losses.QueueFull
	totals[control.FrameTooBig] += losses.TooBig
	totals[control.SendFailed] += losses.Other
}
