package port

import (
	"errors"
	"fmt"
	"slices"

	"meshd/internal/control"
	"meshd/internal/daemon/tap"
	"meshd/internal/kernel/ether"
	"meshd/internal/kernel/selection"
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

// Follow opens a port on each usable interface that the patterns select, and closes
// every other. With monitor, Wi-Fi ports get a monitor interface. It returns a
// sentence for each thing that it could not do, or an error if it changed nothing.
func (s *Set) Follow(patterns []string, monitor bool) (troubles []string, err error) {
	all, err := s.env.Host.Links([]string{"*"})
	if err != nil {
		return nil, err
	}
	selected := selection.Select(patterns, all)
	for _, p := range slices.Clone(s.ports) {
		if i := slices.IndexFunc(selected.Links, p.isOn); i < 0 || p.failed() || p.changedMode() {
			s.remove(p)
		} else {
			p.standIn(selected.Links[i].InPlaceOf)
		}
	}
	for _, miss := range selected.Misses {
		troubles = append(troubles, fmt.Sprintf(`no interface matches %s; meshd will use one when it appears ("ip link" lists them)%s`,
			miss.Pattern, miss.Hint(s.env.WiFi)))
	}
	for _, l := range selected.Links {
		if s.env.awaitsJoin(l.Link) {
			continue
		}
		if why := unusable(l.Link); why != "" {
			troubles = append(troubles, why)
		} else if !slices.ContainsFunc(s.ports, func(p *Port) bool { return p.isOn(l) }) {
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

func (s *Set) add(l selection.Link) error {
	p, err := open(&s.env, l.Link)
	if err != nil {
		return fmt.Errorf("%s cannot be used: %w", l.Name, err)
	}
	s.ports = append(s.ports, p)
	p.start()
	p.standIn(l.InPlaceOf)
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
			p.wireless.stations.poll()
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
