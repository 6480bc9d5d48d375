package daemon

import (
	"log/slog"
	"net/netip"
	"slices"

	"meshd/internal/control"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/uplink"
	"meshd/internal/proto"
)

var families = [...]rtnl.Family{rtnl.IPv4, rtnl.IPv6}

// gateways watches the host's own default routes, where the mesh shares or replaces them.
type gateways struct {
	uplinks [len(families)]watchedUplink
	offered proto.Uplink
}

type watchedUplink struct {
	monitor *uplink.Monitor // nil while nothing depends on it
	targets []netip.Addr
	// status outlives its monitor until the next has a verdict, so that a reload moves no traffic.
	status uplink.Status
}

func hasDefault(prefixes []netip.Prefix, family rtnl.Family) bool {
	return slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Bits() == 0 && rtnl.FamilyOf(p.Addr()) == family })
}

// followUplinks starts and stops monitors as the config asks.
func (d *daemon) followUplinks() {
	for i, family := range families {
		u := &d.uplinks[i]
		wanted := d.host.Carries(family) && (hasDefault(d.config.Node.Announce, family) || hasDefault(d.config.Node.Accept, family))
		if !wanted || !slices.Equal(u.targets, d.config.UplinkCheck) {
			d.closeUplink(u)
		}
		if !wanted {
			u.status = uplink.Status{}
		} else if u.monitor == nil {
			monitor, err := uplink.Start(uplink.Config{Family: family, Targets: d.config.UplinkCheck, Notify: d.poller.Wake})
			if u.monitor, u.targets = monitor, d.config.UplinkCheck; err != nil {
				d.retrySurvey("cannot watch the uplink", err)
			}
		}
	}
	d.judgeUplinks()
}

// judgeUplinks acts on the monitors' verdicts.
func (d *daemon) judgeUplinks() {
	for i, family := range families {
		u := &d.uplinks[i]
		if u.monitor != nil {
			d.noteVerdict(u, family)
		}
		prefer := u.status.Known && !u.status.Works && hasDefault(d.config.Node.Accept, family)
		d.log.failure("cannot choose between the default routes", d.host.PreferMeshDefault(family, prefer))
	}
	if offered := (proto.Uplink{IPv4: d.uplinks[0].status.Works, IPv6: d.uplinks[1].status.Works}); offered != d.offered {
		d.offered = offered
		d.node.SetUplink(d.now, offered)
	}
}

func (d *daemon) noteVerdict(u *watchedUplink, family rtnl.Family) {
	status := u.monitor.Status()
	if !status.Known || status == u.status {
		return
	}
	u.status = status
	attr := slog.String("family", family.String())
	if status.Works {
		d.log.info("the uplink works", attr)
		return
	}
	level := slog.LevelInfo // a node that only accepts a default route often has none of its own
	if hasDefault(d.config.Node.Announce, family) {
		level = slog.LevelWarn
	}
	d.log.write(level, "the uplink does not work", attr, slog.String("reason", status.Reason))
}

func (d *daemon) closeUplink(u *watchedUplink) {
	if u.monitor != nil {
		d.closeLater(u.monitor.Close)
		u.monitor = nil
	}
}

func (d *daemon) closeUplinks() {
	for i := range d.uplinks {
		d.closeUplink(&d.uplinks[i])
	}
}

func (d *daemon) describeUplinks() (list []control.Uplink) {
	for i, family := range families {
		if status := d.uplinks[i].status; status.Known {
			list = append(list, control.Uplink{Family: family.String(), Works: status.Works, Reason: status.Reason})
		}
	}
	return list
}
