package port

import (
	"slices"
	"strings"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/daemon/tap"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/wifi"
	"meshd/internal/lab/labtest"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
)

// listedHost is a host that has only a list of interfaces.
type listedHost struct {
	Host
	links []rtnl.Link
}

func (h listedHost) Links([]string) ([]rtnl.Link, error) { return h.links, nil }

func TestAnInterfaceWithoutAPortIsExplained(t *testing.T) {
	set := NewSet(Env{Taps: tap.NewSet(tap.Env{Clock: clock.New(time.Unix(1, 0))}), Host: listedHost{links: []rtnl.Link{
		{Name: "wg0"},
		{Name: "eth0", Ethernet: true, MTU: 1500},
		{Name: "eth1", Ethernet: true, MTU: 1500, Up: true},
		{Name: wifi.MonitorName(7)},
	}}})
	troubles, err := set.Follow([]string{"*", "wlan0"}, true)
	labtest.Must(t, err)
	want := []string{"no interface matches wlan0", "wg0 cannot be used", "eth0 is down", "eth1 has no carrier"}
	if !slices.EqualFunc(troubles, want, strings.HasPrefix) || len(set.Describe()) > 0 {
		t.Errorf("got %q and the ports %v", troubles, set.Describe())
	}
}

func TestAFrameWithoutAPortIsCounted(t *testing.T) {
	set, totals := NewSet(Env{}), map[control.Reason]uint64{}
	set.Send(make([]output.Frame, 3))
	if set.CountDrops(totals); totals[control.LinkDown] != 3 {
		t.Errorf("the drops are %v", totals)
	}
}
