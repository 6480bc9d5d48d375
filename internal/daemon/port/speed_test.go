package port

import (
	"io"
	"log/slog"
	"strings"
	"testing"
	"time"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/worker"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/selection"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// speedometer keeps the latest speed that a port gave the node.
type speedometer struct {
	Node
	speed wire.Speed
	fixed bool
}

func (m *speedometer) SetSpeed(_ time.Time, _ output.InterfaceID, speed wire.Speed, fixed bool) {
	m.speed, m.fixed = speed, fixed
}

func TestTheNodeHasTheOperatorsSpeedOrElseTheDrivers(t *testing.T) {
	node, log, mailbox := new(speedometer), eventlog.New(io.Discard, slog.LevelInfo), worker.NewMailbox(func() {})
	t.Cleanup(func() { _ = log.Close() })
	set := NewSet(Env{Node: node, Clock: clock.New(time.Unix(1, 0)), Workers: worker.NewGroup(mailbox, log)})
	var driver wire.Speed
	bridge := &Port{link: netInterface{rtnl.Link{Name: "br0"}}, inPlaceOf: []string{"eth0"}}
	bridge.speed, set.ports = speed{env: &set.env, read: func() wire.Speed { return driver }}, []*Port{bridge}
	for _, step := range []struct {
		driver wire.Speed
		rules  selection.Speeds
		want   speedometer
	}{
		{200, nil, speedometer{speed: 200}},
		{160, nil, speedometer{speed: 160}},
		{160, selection.Speeds{{Pattern: "br0", Speed: 90}}, speedometer{speed: 90, fixed: true}},
		{200, selection.Speeds{{Pattern: "eth0", Speed: 80}}, speedometer{speed: 80, fixed: true}},
		{200, nil, speedometer{speed: 200}},
	} {
		driver = step.driver
		troubles := set.FollowSpeeds(step.rules, []string{"eth0"})
		set.env.Workers.Wait()
		if mailbox.Deliver(); *node != step.want || troubles != nil {
			t.Errorf("%+v gives %+v and %q", step, *node, troubles)
		}
	}
}

func TestASpeedForNoInterfaceIsExplained(t *testing.T) {
	rules := selection.Speeds{{Pattern: "eth0"}, {Pattern: "enp2"}, {Pattern: "wlan7"}, {Pattern: "usb*"}, {Pattern: "eht0"}}
	troubles := NewSet(Env{}).FollowSpeeds(rules, []string{"eth0", "enP2", "wlan*"})
	if len(troubles) != 1 || !strings.Contains(troubles[0], "eht0") {
		t.Errorf("got %q", troubles)
	}
}
