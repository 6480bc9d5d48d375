package kernel

import (
	"errors"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

func TestPlainPacketsArriveOnTheTUN(t *testing.T) {
	m := newChain(t)
	for _, f := range m.a.flows(m.c) {
		raw, err := f.to.SyscallConn()
		rig.Must(t, err)
		m.c.Do(func() {
			rig.Must(t, raw.Control(func(fd uintptr) { rig.Must(t, unix.BindToDevice(int(fd), rtnl.DefaultTunName)) }))
		})
		f.deliver("to a socket that is bound to it")
	}
}

func TestABypassHandsTheDaemonWhatItMayRelay(t *testing.T) {
	m := newChain(t)
	h := m.b.host
	for i, f := range m.a.flows(m.c) {
		rig.Must(t, h.Forwarding.SetBypass(families[i], Bypass{Transit: true}))
		for _, access := range []firewall.Access{{Closed: true}, {Denied: []wire.MAC{m.ab.MAC}}} {
			before := h.Blocked()
			rig.Must(t, h.SetAccess(access))
			f.send("refused")
			rig.Eventually(t, "the access list counts it", func() bool { return h.Blocked() != before })
		}
		rig.Must(t, h.SetAccess(firewall.Access{Closed: true, Allowed: []wire.MAC{m.cb.MAC, m.ab.MAC}}))
		f.send("admitted")
		if packet := m.b.readTun("admitted"); packet[8-i] != 64 {
			t.Errorf("the packet has been forwarded: %x", packet)
		}
		m.a.flows(m.b)[i].deliver("to the relay itself")
		rig.Must(t, h.Forwarding.SetBypass(families[i], Bypass{}))
		f.deliver("by the kernel again")
	}
}

func TestAPortHasOneFilterExceptForProbesAndABypass(t *testing.T) {
	s, port := newLaptop(t)
	s.open(port)
	f := &s.host.Forwarding
	expect := func(when string, want int) {
		t.Helper()
		repaired, errRepair := s.host.Repair()
		filters, err := s.host.conn.Filters()
		if len(filters) != want || len(repaired) > 0 || errors.Join(errRepair, err) != nil {
			t.Errorf("%s: %v, repaired %q; %v, %v", when, filters, repaired, errRepair, err)
		}
	}
	expect("at first", 1)
	rig.Must(t, f.RouteProbes(port.Index))
	expect("during a self-test", 4)
	rig.Must(t, errors.Join(f.RouteProbes(0), f.SetBypass(rtnl.IPv4, Bypass{Transit: true})))
	expect("with a bypass", 2)
	rig.Must(t, f.SetBypass(rtnl.IPv4, Bypass{}))
	expect("without", 1)
}

func TestAnotherProgramsQdiscIsLeftAlone(t *testing.T) {
	s, port := newLaptop(t)
	rig.Must(t, s.Handle.QdiscAdd(&netlink.Ingress{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: port.Index, Parent: netlink.HANDLE_INGRESS}}))
	before := s.snapshot()
	s.open(port)
	f := &s.host.Forwarding
	if f.RouteProbes(port.Index) == nil {
		t.Error("probes may be sent")
	}
	rig.Must(t, f.RouteProbes(0))
	if repaired, err := s.host.Repair(); len(repaired) > 0 || errors.Join(err, f.CannotBypass()) != nil {
		t.Errorf("repaired %q; %v, %v", repaired, err, f.CannotBypass())
	}
	if err := f.CannotProbe(); err == nil || !strings.Contains(err.Error(), "wlan0") {
		t.Errorf("probes would go on the air: %v", err)
	}
	rig.Must(t, s.host.Close())
	s.expectUnchanged(before)
}
