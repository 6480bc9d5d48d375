package daemon

import (
	"log/slog"
	"slices"
	"time"

	"meshd/internal/control"
	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/selftest"
	"meshd/internal/kernel"
	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/proto"
	"meshd/internal/proto/clock"
)

const (
	// forwardingPeriod is how often forwarding is tested while packets pass, on a host with legacy iptables, which announces no change.
	forwardingPeriod = 2 * time.Second
	// A firewall may log each probe that it drops, so while nothing changes, failed tests back off to this.
	slowestRetest = 10 * time.Minute
)

// forwardingHost is what a forwardingCheck asks of the network stack, as kernel.Forwarding offers it.
type forwardingHost interface {
	Carries(rtnl.Family) bool
	CannotProbe() error
	CannotBypass() error
	SetBypass(rtnl.Family, kernel.Bypass) error
	Suspects(rtnl.Family) (sysctls []error, drops []firewall.Drop)
}

// forwardingCheck keeps the node from losing what it offers to relay. The packets that the kernel
// would drop go through the daemon instead, and where that is impossible, the node does not relay.
type forwardingCheck struct {
	clock   *clock.Clock
	log     *eventlog.Log
	host    forwardingHost
	test    func([]rtnl.Family) // starts a self-test, which ends in a call of judge
	changed func(proto.Relaying)

	hostChanged bool // since the last survey
	due         time.Time
	pause       time.Duration
	verdicts    []control.Forwarding // one for each of the families, once there are any
	told        proto.Relaying
}

// afterSurvey tests at once if the host has changed, now that it has been repaired.
func (f *forwardingCheck) afterSurvey() {
	if f.hostChanged {
		f.hostChanged, f.due, f.pause = false, time.Time{}, 0
	}
	f.runIfDue()
}

func (f *forwardingCheck) runIfDue() {
	if f.clock.Now().Before(f.due) {
		return
	}
	f.due = f.clock.Now().Add(forwardingPeriod)
	carried := slices.DeleteFunc(slices.Clone(families[:]), func(family rtnl.Family) bool { return !f.host.Carries(family) })
	if f.host.CannotProbe() == nil {
		f.test(carried)
	}
	if f.host.CannotProbe() == nil { // starting the test may have shown otherwise
		return
	}
	var guesses []selftest.Result
	for _, family := range carried {
		sysctls, drops := f.host.Suspects(family)
		guesses = append(guesses, selftest.Result{Family: family, Forwards: len(sysctls)+len(drops) == 0, Converses: true})
	}
	f.judge(guesses)
}

// judge acts on a self-test's results.
func (f *forwardingCheck) judge(results []selftest.Result) {
	if results == nil {
		return
	}
	var verdicts []control.Forwarding
	var bypassed [len(families)]bool
	relaying, failed := proto.Relaying{}, false
	for i, family := range families {
		result := selftest.Result{Family: family, Converses: true} // a family that the host lacks was not tested
		tested := slices.IndexFunc(results, func(r selftest.Result) bool { return r.Family == family })
		if tested >= 0 {
			result = results[tested]
			failed = failed || !result.Forwards
		}
		bypassed[i] = !result.Forwards && f.host.CannotBypass() == nil
		f.log.Failure("cannot take packets from the kernel", f.host.SetBypass(family, kernel.Bypass{Transit: bypassed[i], Own: !result.Converses}))
		verdict := f.explain(result, tested >= 0)
		// Without IPv6 the node is still of use for IPv4.
		relaying.Unable = relaying.Unable || verdict.By == control.ByNobody && tested >= 0
		f.announce(i, verdict)
		verdicts = append(verdicts, verdict)
	}
	relaying.Bypass4, relaying.Bypass6 = bypassed[0], bypassed[1]
	if f.verdicts = verdicts; relaying != f.told {
		f.told = relaying
		f.changed(relaying)
	}
	if f.pause = min(max(2*f.pause, forwardingPeriod), slowestRetest); !failed || f.host.CannotProbe() != nil {
		f.pause = forwardingPeriod
	}
	f.due = f.clock.Now().Add(f.pause)
}

// explain says who forwards a family, and if the kernel does not, the likeliest reason.
func (f *forwardingCheck) explain(r selftest.Result, carried bool) control.Forwarding {
	verdict := control.Forwarding{Family: r.Family.String(), By: control.ByKernel, OwnByDaemon: !r.Converses}
	if r.Forwards {
		if !r.Converses {
			verdict.Reason = "the host drops packets from a mesh node, or to it, unless its route leads to the TUN"
		}
		return verdict
	}
	if verdict.By = control.ByDaemon; f.host.CannotBypass() != nil {
		verdict.By = control.ByNobody
	}
	if !carried {
		verdict.Reason = "the host has no " + r.Family.String()
		return verdict
	}
	sysctls, suspects := f.host.Suspects(r.Family)
	switch drops := slices.Concat(r.Drops, suspects); {
	case len(sysctls) > 0 && len(r.Drops) == 0:
		verdict.Reason = sysctls[0].Error()
	case len(drops) > 0:
		verdict.Reason, verdict.Fix = drops[0].Culprit()+" drops them", drops[0].Fix
	default:
		verdict.Reason = "the kernel drops or alters them; look at NAT, legacy iptables and \"ip rule\""
	}
	return verdict
}

// announce logs a change in who carries the ith family.
func (f *forwardingCheck) announce(i int, verdict control.Forwarding) {
	old := control.Forwarding{By: control.ByKernel}
	if f.verdicts != nil {
		old = f.verdicts[i]
	}
	switch {
	case old.By == verdict.By && old.OwnByDaemon == verdict.OwnByDaemon:
	case verdict.By == control.ByNobody:
		f.log.Write(slog.LevelWarn, verdict.Text())
	default:
		f.log.Info(verdict.Text())
	}
}

// obstacles says why the node does not relay, if that is the host's doing.
func (f *forwardingCheck) obstacles() (reasons []string) {
	for _, verdict := range f.verdicts {
		if f.told.Unable && verdict.By == control.ByNobody {
			reasons = append(reasons, verdict.Text())
		}
	}
	return reasons
}
