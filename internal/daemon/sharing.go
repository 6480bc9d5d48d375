package daemon

import (
	"fmt"
	"net/netip"
	"slices"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/selftest"
	"meshd/internal/kernel"
	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/names"
	"meshd/internal/proto"
	"meshd/internal/wire/ip"
)

// sharingHost is what uplinkSharing asks of the network stack, as kernel.Sharing offers it.
type sharingHost interface {
	Start(announced []netip.Prefix) (kernel.Surroundings, error)
	Stop() error
	ProbeEnds(rtnl.Family) firewall.Pair
	Obstacle(firewall.Probe) (culprit firewall.Drop, lost bool, err error)
}

// uplinkSharing keeps the host's NAT and guard as share_uplink asks, and names any firewall that is in their way.
type uplinkSharing struct {
	log       *eventlog.Log
	warnings  *warnings
	surveys   *surveySchedule
	host      sharingHost
	addresses func() []netip.Addr    // the node's
	write     func(packets [][]byte) // to mesh0

	shared shared
	tested [len(families)]bool // the families that were offered at the last test
}

// shared is how far the host is ready to share its uplink.
type shared struct {
	local  []netip.Prefix
	faults [len(families)]string // why a family's default route must not be announced
}

// follow brings the host into line with the settings.
func (s *uplinkSharing) follow(settings *proto.Settings) shared {
	if !settings.ShareUplink {
		if err := s.host.Stop(); err != nil {
			s.surveys.Retry("cannot stop sharing the uplink", err)
		}
		s.shared = shared{}
		return s.shared
	}
	found, err := s.host.Start(settings.Announce)
	if err != nil {
		s.surveys.Retry("cannot share the uplink", err)
	} else {
		s.shared.local = found.Local
	}
	for i, family := range families {
		switch fault := &s.shared.faults[i]; {
		case err != nil:
			*fault = "NAT cannot be set up: " + err.Error()
		case slices.Contains(found.Unaddressed, family):
			*fault = fmt.Sprintf("the uplink has no %v address", family)
		default:
			*fault = ""
		}
	}
	return s.shared
}

// check tests the firewall for the families that are shared, if they or the host have changed.
// It does not test in between, since a firewall may log each probe that it drops.
func (s *uplinkSharing) check(offered [len(families)]bool, hostChanged bool) {
	if offered == s.tested && !hostChanged {
		return
	}
	s.tested = offered
	var obstacles []string
	var fixes []string
	test := func(probe firewall.Probe, packet []byte, what string) {
		probe.DNSPort, probe.Send = names.MeshPort, func() { s.write([][]byte{packet}) }
		culprit, lost, err := s.host.Obstacle(probe)
		if s.log.Failure("cannot test the firewall", err); !lost {
			return
		}
		if culprit.Table == "" {
			obstacles = append(obstacles, "this host drops "+what+`, and not by nftables; look at "iptables-legacy -S" and "ip rule"`)
		} else if !slices.Contains(fixes, culprit.Fix) { // one command may do for both families
			obstacles, fixes = append(obstacles, culprit.Culprit()+" drops "+what+"; run: "+culprit.Fix), append(fixes, culprit.Fix)
		}
	}
	for i, family := range families {
		if ends := s.host.ProbeEnds(family); offered[i] {
			test(firewall.Probe{Pair: ends}, selftest.WebRequest(ends.Src, ends.Dst), fmt.Sprintf("the mesh's %v packets for the uplink", family))
		}
	}
	if slices.Contains(offered[:], true) { // DNS crosses the mesh over IPv4, whatever the uplink has
		ends := firewall.Pair{Src: s.host.ProbeEnds(rtnl.IPv4).Src, Dst: s.addresses()[0]}
		query := ip.Datagram{Src: netip.AddrPortFrom(ends.Src, firewall.QueryPort), Dst: netip.AddrPortFrom(ends.Dst, names.MeshPort)}
		test(firewall.Probe{Pair: ends, Query: true}, query.Packet(1), "other nodes' DNS queries")
	}
	s.warnings.set(aboutSharing, obstacles...)
}
