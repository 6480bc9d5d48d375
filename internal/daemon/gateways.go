package daemon

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/config"
	"meshd/internal/control"
	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/worker"
	"meshd/internal/kernel"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/uplink"
	"meshd/internal/proto"
	"meshd/internal/proto/clock"
)

var families = [...]rtnl.Family{rtnl.IPv4, rtnl.IPv6}

// uplinkSettings are the parts of the config that say whether an uplink matters, and how it is checked.
type uplinkSettings struct {
	announce, accept []netip.Prefix
	targets          []netip.Addr
	share            bool
	// optional6 says that ::/0 is announced by share_uplink alone, so a host without an IPv6 uplink lacks nothing.
	optional6 bool
	shared
}

func uplinkSettingsOf(c config.Config, s shared) uplinkSettings {
	return uplinkSettings{
		announce: c.Node.Announced(), accept: c.Node.Accept, targets: c.UplinkCheck,
		share: c.Node.ShareUplink, optional6: c.Node.ShareUplink && !hasDefault(c.Node.Announce, rtnl.IPv6), shared: s,
	}
}

// gatewayHost is what gateways asks of the network stack.
type gatewayHost interface {
	Carries(rtnl.Family) bool
	Reach([]netip.Prefix) ([]kernel.Reach, error)
	PreferMeshDefault(family rtnl.Family, prefer bool) error
}

// uplinkMonitor probes one family's default route, as uplink.Monitor does.
type uplinkMonitor interface {
	Status() uplink.Status
	Close() error
}

// uplinkStarter returns a function that starts real monitors, which call wake when their verdict changes.
func uplinkStarter(wake func()) func(rtnl.Family, []netip.Addr) (uplinkMonitor, error) {
	return func(family rtnl.Family, targets []netip.Addr) (uplinkMonitor, error) {
		monitor, err := uplink.Start(uplink.Config{Family: family, Targets: targets, Notify: wake})
		if err != nil {
			return nil, err
		}
		return monitor, nil
	}
}

// gateways watches what the host reaches outside the mesh: its default routes, where the
// mesh shares or replaces them, and the other networks that it is to announce.
type gateways struct {
	clock        *clock.Clock
	log          *eventlog.Log
	workers      *worker.Group
	host         gatewayHost
	surveys      *surveySchedule
	startMonitor func(family rtnl.Family, targets []netip.Addr) (uplinkMonitor, error)
	offer        func(time.Time, proto.Uplink) // tells the node what the host reaches

	settings uplinkSettings
	uplinks  [len(families)]watchedUplink
	networks map[netip.Prefix]kernel.Reach
	offered  proto.Uplink
}

type watchedUplink struct {
	monitor uplinkMonitor // nil while nothing depends on it
	targets []netip.Addr
	// status outlives its monitor until the next has a verdict, so that a reload moves no traffic.
	status uplink.Status
}

func hasDefault(prefixes []netip.Prefix, family rtnl.Family) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Bits() == 0 && rtnl.FamilyOf(p.Addr()) == family })
}

// follow starts and stops monitors as the config asks.
func (g *gateways) follow(settings uplinkSettings) {
	g.settings = settings
	for i, family := range families {
		u := &g.uplinks[i]
		wanted := g.host.Carries(family) && (hasDefault(g.settings.announce, family) || hasDefault(g.settings.accept, family))
		if !wanted || !slices.Equal(u.targets, g.settings.targets) {
			g.stopMonitor(u)
		}
		if !wanted {
			u.status = uplink.Status{}
		} else if u.monitor == nil {
			monitor, err := g.startMonitor(family, settings.targets)
			if u.monitor, u.targets = monitor, g.settings.targets; err != nil {
				g.surveys.Retry("cannot watch the uplink", err)
			}
		}
	}
	g.checkNetworks()
	g.judge()
}

// checkNetworks looks up the routes to the announced prefixes other than default routes.
func (g *gateways) checkNetworks() {
	prefixes := slices.DeleteFunc(slices.Clone(g.settings.announce), func(p netip.Prefix) bool { return p.Bits() == 0 })
	reaches, err := g.host.Reach(prefixes)
	if err != nil {
		g.surveys.Retry("cannot check the announced networks", err)
		return
	}
	before := g.networks
	g.networks = map[netip.Prefix]kernel.Reach{}
	for i, prefix := range prefixes {
		reach := reaches[i]
		old, known := before[prefix]
		// One that never had a route may be served in another way, as by NAT or a proxy.
		if reach.Unrouted = reach.Unrouted && (!known || old.Unrouted); reach.Unrouted {
			reach.Fault = ""
		}
		// A LAN's route goes when its interface does, and the default route does not lead to the LAN then.
		if reach.Dedicated = reach.Dedicated || old.Dedicated; reach.Dedicated && reach.ByDefault {
			reach.Fault = "its route has gone, and only the default route is left"
		}
		g.networks[prefix] = reach
		switch attr := slog.String("prefix", prefix.String()); reach.Fault {
		case old.Fault:
		case "":
			g.log.Info("a network is announced again", attr)
		default:
			g.log.Write(slog.LevelWarn, "a network is not announced", attr, slog.String("reason", reach.Fault))
		}
	}
}

// judge acts on the verdicts.
func (g *gateways) judge() {
	for i, family := range families {
		u := &g.uplinks[i]
		if u.monitor != nil {
			g.noteVerdict(u, family)
		}
		prefer := u.status.Known && !u.status.Works && hasDefault(g.settings.accept, family)
		g.log.Failure("cannot choose between the default routes", g.host.PreferMeshDefault(family, prefer))
	}
	offered := proto.Uplink{IPv4: g.usable(0), IPv6: g.usable(1), Local: g.settings.local}
	for _, prefix := range g.settings.announce {
		if g.networks[prefix].Fault != "" {
			offered.Lost = append(offered.Lost, prefix)
		}
	}
	if !offered.Equal(g.offered) {
		g.offered = offered
		g.offer(g.clock.Now(), offered)
	}
}

// ownUplinkWorks reports whether the host's own default route works, in the first family for which that is known.
func (g *gateways) ownUplinkWorks() bool {
	i := slices.IndexFunc(g.uplinks[:], func(u watchedUplink) bool { return u.status.Known })
	return i >= 0 && g.uplinks[i].status.Works
}

func (g *gateways) usable(i int) bool { return g.uplinks[i].status.Works && g.settings.faults[i] == "" }

// sharedFamilies reports which default routes share_uplink offers now.
func (g *gateways) sharedFamilies() (offered [len(families)]bool) {
	for i := range families {
		offered[i] = g.settings.share && g.usable(i)
	}
	return offered
}

// doesWithout reports whether a gateway simply has no uplink of a family, and was not asked for one.
func (g *gateways) doesWithout(family rtnl.Family, status uplink.Status) bool {
	return family == rtnl.IPv6 && g.settings.optional6 && status.Absent(family)
}

func (g *gateways) noteVerdict(u *watchedUplink, family rtnl.Family) {
	status := u.monitor.Status()
	if !status.Known || status == u.status {
		return
	}
	u.status = status
	attr := slog.String("family", family.String())
	if status.Works {
		g.log.Info("the uplink works", attr)
		return
	}
	switch reason := slog.String("reason", status.Reason); {
	case g.doesWithout(family, status):
		g.log.Info("there is no uplink to share", attr)
	case hasDefault(g.settings.announce, family):
		g.log.Write(slog.LevelWarn, "the uplink does not work", attr, reason)
	case status.Absent(family):
		g.log.Info("the default route is left to the mesh's gateways", attr)
	default:
		g.log.Info("the mesh's gateways stand in for this node's own uplink", attr, reason)
	}
}

func (g *gateways) stopMonitor(u *watchedUplink) {
	if u.monitor != nil {
		g.workers.CloseLater(u.monitor.Close)
		u.monitor = nil
	}
}

func (g *gateways) close() {
	for i := range g.uplinks {
		g.stopMonitor(&g.uplinks[i])
	}
}

func (g *gateways) describe() (list []control.Uplink) {
	for i, family := range families {
		if status := g.uplinks[i].status; status.Known && !g.doesWithout(family, status) {
			list = append(list, control.Uplink{
				Family: family.String(), Works: status.Works, Reason: status.Reason,
				Unneeded: status.Absent(family) && !hasDefault(g.settings.announce, family),
			})
		}
	}
	return list
}

// withheld lists the prefixes that the node is to announce and does not.
func (g *gateways) withheld() (list []control.Withheld) {
	for _, prefix := range g.settings.announce {
		reason := g.networks[prefix].Fault
		if prefix.Bits() == 0 {
			reason = g.defaultWithheld(slices.Index(families[:], rtnl.FamilyOf(prefix.Addr())))
		}
		if reason != "" {
			list = append(list, control.Withheld{Prefix: prefix, Reason: reason})
		}
	}
	return list
}

// defaultWithheld returns why the ith family's default route is not announced, if that is worth telling.
func (g *gateways) defaultWithheld(i int) string {
	switch status := g.uplinks[i].status; {
	case status.Works:
		return g.settings.faults[i]
	case g.doesWithout(families[i], status):
		return ""
	default:
		return status.Reason
	}
}
