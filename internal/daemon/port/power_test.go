package port

import (
	"maps"
	"testing"

	"meshd/internal/kernel/wifi"
	"meshd/internal/lab/labtest"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

func TestPowerIsLimitedOnlyWhereThatIsSafe(t *testing.T) {
	for name, c := range map[string]struct {
		neighbor proto.Neighbor
		want     wifi.DBm // 0 for no limit
	}{
		"near":            {proto.Neighbor{Up: true, Power: 1, Signal: -40}, 6},
		"middling":        {proto.Neighbor{Up: true, Power: 5, Signal: -67}, 13},
		"far":             {proto.Neighbor{Up: true, Power: 50, Signal: -77}, 0},
		"down":            {proto.Neighbor{Power: 5, Signal: -67}, 0},
		"has no readings": {proto.Neighbor{Up: true, Power: 1, Signal: -78}, 0},
		"neither has any": {proto.Neighbor{Up: true, Power: 1}, 0},
	} {
		if power, limited := powerFor(c.neighbor, 20); limited != (c.want != 0) || limited && power != c.want {
			t.Errorf("%s: got %d, %v; want %d", name, power, limited, c.want)
		}
	}
}

func TestEveryPowerLimitIsLifted(t *testing.T) {
	type limits = map[wire.MAC]wifi.DBm
	var p powerControl
	driver := limits{}
	set := func(mac wire.MAC, power wifi.DBm) (wifi.Undo, error) {
		driver[mac] = power
		return func() error { delete(driver, mac); return nil }, nil
	}
	for _, wanted := range []limits{{{1}: 6, {2}: 10}, {{2}: 12, {3}: 8}} {
		if labtest.Must(t, p.apply(wanted, set)); !maps.Equal(driver, wanted) {
			t.Errorf("the driver has %v, want %v", driver, wanted)
		}
	}
	labtest.Must(t, p.end())
	if labtest.Must(t, p.apply(limits{{4}: 6}, set)); len(driver) > 0 {
		t.Errorf("after the end the driver has %v", driver)
	}
}
