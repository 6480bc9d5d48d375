package port

import (
	"errors"
	"fmt"
	"slices"

	"meshd/internal/control"
	"meshd/internal/daemon/tap"
	"meshd/internal/kernel/ether"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/wifi"
	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// Set is the ports that are open.
type Set struct {
	env     Env
	ports   []*Port
	dropped map[control.Reason]uint64 // by ports that have closed, and for want of a port
}

// NewSet returns a Set with no ports.
func NewSet(env Env) *Set { return &Set{env: env, dropped: map[control.Reason]uint64{}} }

// Follow opens a port on each usable interface that matches a pattern, and closes
// every other. With monitor, Wi-Fi ports get a monitor interface. It returns a
// sentence for each thing that it could not do, or an error if it changed nothing.
func (s *Set) Follow(patterns []string, monitor bool) (troubles []string, err error) {
	links, err := s.env.Host.Links(patterns)
	if err != nil {
		return nil, err
	}
	links = slices.DeleteFunc(links, func(l rtnl.Link) bool { return wifi.IsMonitorName(l.Name) })
	for _, p := range slices.Clone(s.ports) {
		if p.failed() || !slices.Contains(links, p.link.Link) || p.changedMode() {
			s.remove(p)
		}
	}
	troubles = unmatched(patterns, links)
	for _, l := range links {
		if why := unusable(l); why != "" {
			troubles = append(troubles, why)
		} else if !slices.ContainsFunc(s.ports, func(p *Port) bool { return p.link.Link == l }) {
			if err := s.add(l); err != nil {
				troubles = append(troubles, err.Error())
				s.env.Survey.BackOff()
			}
		}
	}
	for _, p := range s.ports {
		if p.wireless != nil {
			troubles = append(troubles, p.wireless.configure(monitor)...)
		}
	}
	s.keepTaps()
	return troubles, nil
}

// keepTaps opens each port's tap, and tells the taps' Set of those that cannot be opened.
func (s *Set) keepTaps() {
	var unopened []string
	for _, p := range s.ports {
		if err := p.keepTap(); errors.Is(err, ether.ErrGone) {
			p.fail(err)
		} else if err != nil {
			unopened = append(unopened, tap.Trouble(p.link.Name, err))
			s.env.Survey.BackOff()
		}
	}
	s.env.Taps.SetUnopened(unopened)
}

func (s *Set) add(l rtnl.Link) error {
	p, err := open(&s.env, l)
	if err != nil {
		return fmt.Errorf("%s cannot be used: %w", l.Name, err)
	}
	s.ports = append(s.ports, p)
	p.start()
	return nil
}

func (s *Set) remove(p *Port) {
	s.ports = slices.DeleteFunc(s.ports, func(other *Port) bool { return other == p })
	s.env.Node.RemoveInterface(s.env.Clock.Now(), p.link.id())
	s.env.Apply()
	p.countDrops(s.dropped)
	p.close()
	s.env.Log.Failure("cannot restore an interface's settings", s.env.Host.RemovePort(p.link.Index), p.link.attr())
	s.env.Log.Info("no longer using an interface", p.link.attr())
}

// Close closes every port. The workers finish the job, so wait for them before closing the Wi-Fi client.
func (s *Set) Close() {
	for _, p := range s.ports {
		p.close()
	}
}

// Receive gives the node the frames of each port that the loop's last wait found ready, or with all, of every port.
func (s *Set) Receive(all bool) {
	for _, p := range s.ports {
		if all || s.env.Poller.Ready(p.socket.FD()) {
			p.receive()
		}
	}
}

// Send sends each frame on its port, and counts those whose port has failed or gone.
func (s *Set) Send(frames []output.Frame) {
	if len(frames) == 0 {
		return
	}
	unsent := len(frames)
	for _, p := range s.ports {
		unsent -= p.send(frames)
	}
	if unsent > 0 {
		s.dropped[control.LinkDown] += uint64(unsent)
	}
}

// Admit exempts each neighbour from its port's policer, and returns the MACs of all that are on an open port.
func (s *Set) Admit(neighbors []proto.Neighbor) (all []wire.MAC) {
	for _, p := range s.ports {
		first := len(all)
		for _, n := range neighbors {
			if n.Station.Interface == p.link.id() {
				all = append(all, n.Station.MAC)
			}
		}
		p.admit(all[first:])
	}
	return all
}

// InspectQueues tells the node of each port that is congested.
func (s *Set) InspectQueues() {
	for _, p := range s.ports {
		p.inspectQueue()
	}
}

// PollDrivers has each Wi-Fi driver's counters read, and its power limits brought up to date.
func (s *Set) PollDrivers(powerControl bool) {
	for _, p := range s.ports {
		if p.wireless != nil {
			p.wireless.pollStations()
			p.wireless.controlPower(powerControl)
		}
	}
}

// Describe lists the ports for the status.
func (s *Set) Describe() (list []control.Interface) {
	for _, p := range s.ports {
		list = append(list, p.describe())
	}
	return list
}

// CountDrops adds to totals all that has been dropped on any port, open or closed.
func (s *Set) CountDrops(totals map[control.Reason]uint64) {
	for _, p := range s.ports {
		p.countDrops(totals)
	}
	for reason, n := range s.dropped {
		totals[reason] += n
	}
}
