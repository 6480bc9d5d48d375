package daemon

import (
	"slices"
	"testing"
	"testing/fstest"
	"time"
)

func TestTheBatteryIsLowOnlyWhileItIsWatched(t *testing.T) {
	l, supplies := newFakeLoop(t), fstest.MapFS{}
	var told []bool
	b := newBatteryWatch(l.clock, l.log, l.warnings, l.workers, supplies, func(_ time.Time, low bool) { told = append(told, low) })
	b.setThreshold(20)
	l.pass(0)
	if l.settle(); !mentions(l.warnings.all(), "no battery") {
		t.Errorf("the warnings are %q", l.warnings.all())
	}
	for name, text := range map[string]string{"type": "Battery", "capacity": "10", "status": "Discharging"} {
		supplies["BAT0/"+name] = &fstest.MapFile{Data: []byte(text)}
	}
	for range 2 {
		l.pass(batteryPeriod)
		l.settle()
	}
	b.setThreshold(0)
	if l.pass(0); !slices.Equal(told, []bool{true, false}) || len(l.warnings.all()) > 0 {
		t.Errorf("the node was told %v, and the warnings are %q", told, l.warnings.all())
	}
}
