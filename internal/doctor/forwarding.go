package doctor

import (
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

func (e *examination) checkFirewall() {
	links := slices.Clone(e.links)
	if len(e.config.Node.Announce) > 0 {
		links = append(links, e.tun)
	}
	if len(links) == 0 {
		return
	}
	var nft firewall.Conn
	defer nft.Close()
	drops, err := nft.ForwardDropped(links)
	for _, drop := range drops {
		what, fix := "that "+drop.Port+" should relay", drop.Fix
		if drop.Port == e.tun.Name {
			what, fix = "between the mesh and the announced networks", fix+"; "+outbound.Replace(fix)
		}
		e.report.problem(Firewall, fmt.Sprintf("chain %s of table %s drops the %v packets %s", drop.Chain, drop.Table, drop.Family, what), fix)
	}
	if err != nil {
		e.report.unchecked(Firewall, err)
	} else if len(drops) == 0 {
		e.report.ok(Firewall, "no forward chain's policy drops the mesh's packets")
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
	case value == want:
		e.report.ok(check, state)
	case sysctlsReadOnly():
		e.report.problem(check, state+" and read-only, so this node drops what it should relay",
			"set "+set+" from outside the container (Docker: --sysctl "+set+")")
	case due:
		e.report.problem(check, state+" although meshd runs, so this node drops what it should relay",
			"sysctl -w "+set+", and look in /etc/sysctl.d for what changes it")
	default:
		e.report.ok(check, fmt.Sprintf("%s; meshd sets it to %d while it runs", state, want))
	}
}

func sysctlsReadOnly() bool {
	var fs unix.Statfs_t
	return unix.Statfs("/proc/sys/net", &fs) == nil && fs.Flags&unix.ST_RDONLY != 0
}
