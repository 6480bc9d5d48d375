package daemon

import (
	"log/slog"
	"slices"
	"strings"
	"time"

	"meshd/internal/kernel/firewall"
	"meshd/internal/proto"
)

// busyPeriod is how often the ports and the neighbours' trust are read while packets pass.
const busyPeriod = time.Second

// survey compares the host with what it should be, and repairs it. The surveySchedule calls it.
func (d *daemon) survey() {
	d.underlay.follow(d.config)
	d.followInterfaces()
	d.repair()
	hostChanged := d.forwarding.hostChanged
	d.checkHost()
	d.groups.follow()
	d.followUplink(hostChanged)
	d.dns.follow(d.config, d.host.Tun())
	d.taps.RetryFilters()
	d.ports.InspectQueues()
	d.ports.PollDrivers(d.config.PowerControl)
}

func (d *daemon) followInterfaces() {
	d.followRadios()
	d.udp.follow(d.config.UDP, d.closed())
	patterns := slices.Concat(d.config.Interfaces, d.udp.runner.Interfaces())
	troubles, err := d.ports.Follow(patterns, d.config.Monitor)
	if err != nil {
		d.surveys.Retry("cannot list the interfaces", err)
		return
	}
	troubles = append(troubles, d.ports.FollowSpeeds(d.config.Speeds, patterns)...)
	d.warnings.set(aboutInterfaces, troubles...)
}

func (d *daemon) repair() {
	repaired, err := d.host.Repair()
	if err != nil {
		d.surveys.Retry("cannot repair the host's network settings", err)
	}
	d.tunnel.poll()
	if len(repaired) > 0 {
		const mostShown = 4
		d.repairs += uint64(len(repaired))
		d.log.Info("repaired the host's network settings",
			slog.Int("changes", len(repaired)), slog.String("first", strings.Join(repaired[:min(len(repaired), mostShown)], "; ")))
	}
}

func (d *daemon) checkHost() {
	d.log.Failure("cannot change the rules that guard the host", d.host.Forwarding.SetAnnouncing(len(d.config.Node.Announce) > 0))
	d.forwarding.afterSurvey()
	d.warnings.set(aboutHost, d.host.Warnings()...)
}

// followUplink sets up NAT before it lets a default route be announced.
func (d *daemon) followUplink(hostChanged bool) {
	d.gateways.follow(uplinkSettingsOf(d.config, d.sharing.follow(&d.config.Node)))
	d.findUpstream()
	d.sharing.check(d.gateways.sharedFamilies(), hostChanged || firewall.LegacyInUse())
}

// offerUplink tells the node what the host reaches, and tests the firewall for a family that has come up.
func (d *daemon) offerUplink(now time.Time, u proto.Uplink) {
	d.node.SetUplink(now, u)
	d.sharing.check(d.gateways.sharedFamilies(), false)
}

// findUpstream tells the node whom to ping when it doubts that answers come back by its uplink.
func (d *daemon) findUpstream() {
	upstream := slices.Clone(d.config.UplinkCheck)
	for _, family := range families {
		if !hasDefault(d.config.Node.Announced(), family) || !d.host.Carries(family) {
			continue
		}
		if hop, err := d.host.DefaultNextHop(family); err != nil {
			d.surveys.Retry("cannot read the default route", err)
		} else if hop.IsValid() {
			upstream = append(upstream, hop)
		}
	}
	d.node.SetUpstream(upstream)
}

// noteTraffic keeps whileBusy running. An idle node never calls it, and so does not wake for that.
func (d *daemon) noteTraffic() { d.busyTimer.Within(busyPeriod) }

func (d *daemon) whileBusy() {
	d.history.sample(d.now, d.node.Neighbors(d.now))
	d.ports.InspectQueues()
	d.ports.PollDrivers(d.config.PowerControl)
	if firewall.LegacyInUse() {
		d.forwarding.runIfDue()
	}
}
