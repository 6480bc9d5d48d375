package daemon

import (
	"io/fs"
	"log/slog"
	"time"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/worker"
	"meshd/internal/kernel/battery"
	"meshd/internal/proto/clock"
)

const batteryPeriod = 30 * time.Second

// batteryWatch follows the battery, for as long as cooperation.low_battery is set.
type batteryWatch struct {
	clock    *clock.Clock
	log      *eventlog.Log
	warnings *warnings
	workers  *worker.Group
	supplies fs.FS
	changed  func(now time.Time, low bool)

	timer     *clock.Timer
	threshold int // in percent; 0 turns the watch off
	low       bool
}

func newBatteryWatch(
	c *clock.Clock, log *eventlog.Log, w *warnings, workers *worker.Group, supplies fs.FS, changed func(time.Time, bool),
) *batteryWatch {
	b := &batteryWatch{clock: c, log: log, warnings: w, workers: workers, supplies: supplies, changed: changed}
	b.timer = c.NewTimer(b.poll)
	return b
}

// setThreshold sets the charge below which the battery is low, and has it read at once.
func (b *batteryWatch) setThreshold(percent int) {
	b.threshold = percent
	b.timer.Within(0)
}

// poll reads in a worker, since a driver may have to ask the hardware.
func (b *batteryWatch) poll() {
	if b.threshold == 0 {
		b.note(battery.Charge{}, false)
		return
	}
	b.workers.Offload(func() func() {
		charge, found := battery.Read(b.supplies)
		return func() { b.note(charge, found) }
	})
}

func (b *batteryWatch) note(charge battery.Charge, found bool) {
	var troubles []string
	if b.threshold > 0 {
		b.timer.Set(batteryPeriod)
		if !found {
			troubles = append(troubles, "cooperation.low_battery is set, but no battery in "+battery.Supplies+" tells its charge")
		}
	}
	b.warnings.set(aboutBattery, troubles...)
	low := charge.Discharging && charge.Percent < b.threshold
	if low == b.low {
		return
	}
	b.low = low
	b.changed(b.clock.Now(), low)
	if low {
		b.log.Info("the battery is low, so neighbours are asked to go round this node", slog.Int("percent", charge.Percent))
	} else {
		b.log.Info("the battery no longer counts as low")
	}
}
