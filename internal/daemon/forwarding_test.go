package daemon

import (
	"errors"
	"slices"
	"testing"

	"meshd/internal/kernel/rtnl"
)

// ipv4Host carries only IPv4.
type ipv4Host struct {
	forwardingErr error
	prefersMesh   bool
}

func (*ipv4Host) Carries(family rtnl.Family) bool     { return family == rtnl.IPv4 }
func (h *ipv4Host) CheckForwarding(rtnl.Family) error { return h.forwardingErr }

func (h *ipv4Host) PreferMeshDefault(family rtnl.Family, prefer bool) error {
	if family == rtnl.IPv4 {
		h.prefersMesh = prefer
	}
	return nil
}

func TestTheNodeHearsOnceOfEachChangeInForwarding(t *testing.T) {
	l, host := newFakeLoop(t), &ipv4Host{forwardingErr: errors.New("a sysctl\na firewall")}
	var told []bool
	f := forwardingCheck{clock: l.clock, log: l.log, host: host, changed: func(can bool) { told = append(told, can) }}
	f.run()
	f.run()
	host.forwardingErr = nil
	if f.runIfDue(); len(f.obstacles) != 2 {
		t.Errorf("before the next check is due, the obstacles are %q", f.obstacles)
	}
	l.pass(forwardingPeriod)
	if f.runIfDue(); !slices.Equal(told, []bool{false, true}) {
		t.Errorf("the node was told %v", told)
	}
}
