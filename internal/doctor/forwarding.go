package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"meshd/internal/control"
	"meshd/internal/kernel"
	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
)

// outbound turns a rule for the packets from an interface into one for those to it.
var outbound = strings.NewReplacer(" -i ", " -o ", " iifname ", " oifname ")

// checkFirewall reports what a running daemon has found out with its own packets. For the rest it can only read the rules.
func (e *examination) checkFirewall() {
	links := slices.Clone(e.links)
	if e.status != nil && len(e.status.Forwarding) > 0 {
		links = nil
		e.reportForwarding(e.status.Forwarding)
	}
	// A running daemon has tested the way to a shared uplink, and its warnings are relayed.
	if len(e.config.Node.Announce) > 0 || e.config.Node.ShareUplink && e.status == nil {
		links = append(links, e.tun)
	}
	if len(links) == 0 {
		return
	}
	var nft firewall.Conn
	defer nft.Close()
	drops, err := nft.ForwardDropped(links)
	for _, drop := range drops {
		what, fix := "that "+drop.Port+" relays; meshd would then relay them itself, which is slower", drop.Fix
		if drop.Port == e.tun.Name {
			what, fix = "between the mesh and the networks that this node serves", fix+"; "+outbound.Replace(fix)
		}
		e.report.warn(Firewall, fmt.Sprintf("%s may drop the %v packets %s", drop.Culprit(), drop.Family, what), fix)
	}
	if err != nil {
		e.report.unchecked(Firewall, err)
	} else if len(drops) == 0 {
		e.report.ok(Firewall, "no forward chain's policy drops the mesh's packets")
	}
}

func (e *examination) reportForwarding(verdicts []control.Forwarding) {
	for _, verdict := range verdicts {
		fix := cmp.Or(verdict.Fix, `see "Firewalls" in the manual`)
		switch {
		case verdict.ByKernelAlone():
			e.report.ok(Firewall, verdict.Finding()+", as the daemon's own packets have shown")
		case verdict.Family == rtnl.IPv6.String() && kernel.CheckIPv6(e.conn) != nil: // checkSysctls says so
		case verdict.By == control.ByNobody:
			e.report.problem(Firewall, verdict.Finding(), fix)
		default:
			e.report.warn(Firewall, verdict.Finding(), fix)
		}
	}
}

func (e *examination) checkSysctls() {
	if len(e.links) == 0 {
		return
	}
	e.checkSysctl(RPFilter, sysctl.IPv4("all", "rp_filter"), 0, e.running())
	for _, l := range e.links {
		e.checkSysctl(RPFilter, sysctl.IPv4(l.Name, "rp_filter"), 0, e.inUse(l))
	}
	e.checkSysctl(Forwarding, sysctl.IPv4Forward, 1, e.running())
	if lack, ok := errors.AsType[kernel.NoIPv6](kernel.CheckIPv6(e.conn)); ok {
		e.report.warn(Forwarding, lack.Cause+", so this node carries IPv4 only", lack.Fix)
		return
	}
	e.checkSysctl(Forwarding, sysctl.IPv6("all", "forwarding"), 1, e.running())
}

func (e *examination) inUse(l rtnl.Link) bool {
	return e.status != nil && slices.ContainsFunc(e.status.Interfaces, func(i control.Interface) bool { return i.Name == l.Name })
}

// checkSysctl judges a setting that relaying depends on. It is due if a daemon should have made it by now.
func (e *examination) checkSysctl(check Check, name sysctl.Name, want int, due bool) {
	value, err := sysctl.Read(name)
	state, set := fmt.Sprintf("%v is %d", name, value), fmt.Sprintf("%v=%d", name, want)
	switch {
	case err != nil:
		e.report.unchecked(check, err)
	case (value == 0) == (want == 0):
		e.report.ok(check, state)
	case sysctlsReadOnly():
		e.report.problem(check, state+" and read-only, so the kernel drops what it should forward",
			"set "+set+" from outside the container (Docker: --sysctl "+set+")")
	case due:
		e.report.problem(check, state+" although meshd runs, so the kernel drops what it should forward",
			"sysctl -w "+set+", and look in /etc/sysctl.d for what changes it")
	default:
		e.report.ok(check, fmt.Sprintf("%s; meshd turns it %s while it runs", state, []string{"off", "on"}[want]))
	}
}

func sysctlsReadOnly() bool {
	var fs unix.Statfs_t
	return unix.Statfs("/proc/sys/net", &fs) == nil && fs.Flags&unix.ST_RDONLY != 0
}
