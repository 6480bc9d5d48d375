package daemon

import (
	"log/slog"
	"net/netip"
	"slices"

	"meshd/internal/config"
	"meshd/internal/control"
	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/udpswitch"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/udplink"
)

// udpLinks keeps the links over UDP as the config has them, and tells the operator how they stand.
type udpLinks struct {
	log      *eventlog.Log
	warnings *warnings
	surveys  *surveySchedule
	underlay *underlayWatch
	runner   *udpswitch.Runner

	used   bool
	logged []udplink.LinkState
}

// follow is for when the host or the config may have changed.
func (u *udpLinks) follow(settings config.UDP, closed bool) {
	u.used = settings.Used()
	var troubles []string
	for _, err := range u.runner.Follow(settings) {
		troubles = append(troubles, err.Error())
		u.surveys.BackOff()
	}
	if settings.Listen.IsValid() && !closed {
		troubles = append(troubles, config.OpenListener)
	}
	u.warnings.set(aboutSockets, troubles...)
	u.takeNews()
}

func (u *udpLinks) takeNews() {
	if !u.runner.HasNews() {
		return
	}
	report := u.runner.Report()
	u.logLinks(report.Links)
	var troubles []string
	var remotes []netip.Addr
	for _, p := range report.Peers {
		if warning := control.UDPPeerWarning(p); warning != "" {
			troubles = append(troubles, warning)
		}
		for _, endpoint := range p.Addresses {
			remotes = append(remotes, endpoint.Addr())
		}
	}
	for _, l := range report.Links {
		remotes = append(remotes, l.Endpoint.Addr())
	}
	u.warnings.set(aboutPeers, troubles...)
	slices.SortFunc(remotes, netip.Addr.Compare)
	u.underlay.setPeers(slices.Compact(remotes))
}

func (u *udpLinks) logLinks(links []udplink.LinkState) {
	say := func(message string, l udplink.LinkState) {
		u.log.Info(message, slog.String("mac", l.MAC.String()), slog.String("endpoint", l.Endpoint.String()))
	}
	for _, l := range u.logged {
		if !slices.ContainsFunc(links, l.SameNode) {
			say("a link over UDP has ended", l)
		}
	}
	for _, l := range links {
		if !slices.ContainsFunc(u.logged, l.SameNode) {
			say("a link over UDP has begun", l)
		} else if !slices.Contains(u.logged, l) {
			say("a link over UDP has moved", l)
		}
	}
	u.logged = links
}

func (u *udpLinks) describe(s *control.Snapshot) {
	report := u.runner.Report()
	for reason, n := range report.Dropped {
		s.Counters.Dropped[control.Reason(reason)] = n
	}
	if !u.used {
		return
	}
	s.Status.UDP = &control.UDP{Listen: report.Listening, Links: len(report.Links), Peers: []control.UDPPeer{}}
	for _, p := range report.Peers {
		s.Status.UDP.Peers = append(s.Status.UDP.Peers, control.DescribeUDPPeer(p))
	}
	for _, l := range report.Links {
		if i := slices.IndexFunc(s.Neighbors, func(n control.Neighbor) bool { return n.Interface == rtnl.UDPDeviceName && n.MAC == l.MAC }); i >= 0 {
			s.Neighbors[i].Endpoint = l.Endpoint
		}
	}
}
