package daemon

import (
	"errors"
	"slices"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/daemon/selftest"
	"meshd/internal/kernel"
	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/proto"
)

// ipv4Host carries only IPv4.
type ipv4Host struct {
	noFilters   error
	suspects    []firewall.Drop
	bypass      kernel.Bypass
	prefersMesh bool
}

func (*ipv4Host) Carries(family rtnl.Family) bool                   { return family == rtnl.IPv4 }
func (h *ipv4Host) CannotProbe() error                              { return h.noFilters }
func (h *ipv4Host) CannotBypass() error                             { return h.noFilters }
func (h *ipv4Host) Suspects(rtnl.Family) ([]error, []firewall.Drop) { return nil, h.suspects }

func (h *ipv4Host) SetBypass(family rtnl.Family, b kernel.Bypass) error {
	if family == rtnl.IPv4 {
		h.bypass = b
	}
	return nil
}

func (h *ipv4Host) PreferMeshDefault(family rtnl.Family, prefer bool) error {
	if family == rtnl.IPv4 {
		h.prefersMesh = prefer
	}
	return nil
}

// checkedHost is a forwardingCheck whose self-tests end at once.
type checkedHost struct {
	*fakeLoop
	forwardingCheck
	ipv4     ipv4Host
	forwards bool
	tests    int
	news     []proto.Relaying
}

func newCheckedHost(t *testing.T) *checkedHost {
	c := &checkedHost{fakeLoop: newFakeLoop(t)}
	c.forwardingCheck = forwardingCheck{
		clock: c.fakeLoop.clock, log: c.fakeLoop.log, host: &c.ipv4,
		changed: func(r proto.Relaying) { c.news = append(c.news, r) },
		test: func([]rtnl.Family) {
			c.tests++
			c.judge([]selftest.Result{{Family: rtnl.IPv4, Forwards: c.forwards, Converses: true}})
		},
	}
	return c
}

func TestFailedSelfTestsBackOffUntilTheHostChanges(t *testing.T) {
	c := newCheckedHost(t)
	for range time.Hour / time.Second {
		c.pass(time.Second)
		c.runIfDue()
	}
	if c.tests > 15 || !c.ipv4.bypass.Transit {
		t.Errorf("%d tests in an hour, and the bypass is %+v", c.tests, c.ipv4.bypass)
	}
	c.forwards, c.hostChanged = true, true
	c.afterSurvey()
	if want := []proto.Relaying{{Bypass4: true, Bypass6: true}, {Bypass6: true}}; !slices.Equal(c.news, want) || c.ipv4.bypass.Transit {
		t.Errorf("the node was told %+v, and the bypass is %+v", c.news, c.ipv4.bypass)
	}
}

func TestFiltersThatATestIsRefusedLeadStraightToTheRules(t *testing.T) {
	c := newCheckedHost(t)
	c.ipv4.suspects = []firewall.Drop{{Table: "filter", Chain: "FORWARD"}}
	c.test = func([]rtnl.Family) {
		c.ipv4.noFilters = errors.New("no tc")
		c.judge(nil)
	}
	if c.runIfDue(); !mentions(c.obstacles(), "chain FORWARD") {
		t.Errorf("the verdicts are %+v", c.verdicts)
	}
}

func TestWithoutFiltersANodeReadsTheRulesAndMayNotRelay(t *testing.T) {
	c := newCheckedHost(t)
	c.ipv4.noFilters, c.ipv4.suspects = errors.New("no tc"), []firewall.Drop{{Table: "filter", Chain: "FORWARD", Fix: "accept them"}}
	c.runIfDue()
	if reasons := c.obstacles(); !mentions(reasons, "chain FORWARD") || !mentions(reasons, "accept them") {
		t.Errorf("the reasons are %q", reasons)
	}
	c.ipv4.suspects = nil
	c.pass(forwardingPeriod)
	c.runIfDue()
	if want := []proto.Relaying{{Unable: true}, {}}; !slices.Equal(c.news, want) || c.tests > 0 || c.verdicts[0].By != control.ByKernel {
		t.Errorf("after %d tests the node was told %+v, and the verdicts are %+v", c.tests, c.news, c.verdicts)
	}
}
