package daemon

import (
	"log/slog"
	"os"
	"time"

	"meshd/internal/kernel/battery"
	"meshd/internal/proto/clock"
)

const batteryPeriod = 30 * time.Second

// batteryWatch follows the battery, for as long as cooperation.low_battery is set.
type batteryWatch struct {
	batteryTimer *clock.Timer
	lowBattery   bool
}

func (d *daemon) startBattery() { d.batteryTimer = d.chores.After(0, d.pollBattery) }

// pollBattery reads from a helper, since a driver may have to ask the hardware.
func (d *daemon) pollBattery() {
	if d.config.LowBattery == 0 {
		d.noteBattery(battery.Charge{}, false)
		return
	}
	d.helpers.Go(func() {
		charge, found := battery.Read(os.DirFS(battery.Supplies))
		d.mailbox.post(func() { d.noteBattery(charge, found) })
	})
}

func (d *daemon) noteBattery(charge battery.Charge, found bool) {
	var troubles []string
	if d.config.LowBattery > 0 {
		d.batteryTimer.Set(batteryPeriod)
		if !found {
			troubles = append(troubles, "cooperation.low_battery is set, but no battery in "+battery.Supplies+" tells its charge")
		}
	}
	d.warn(aboutBattery, troubles...)
	low := charge.Discharging && charge.Percent < d.config.LowBattery
	if low == d.lowBattery {
		return
	}
	d.lowBattery = low
	d.node.SetLowBattery(d.now, low)
	if low {
		d.log.info("the battery is low, so neighbours are asked to go round this node", slog.Int("percent", charge.Percent))
	} else {
		d.log.info("the battery no longer counts as low")
	}
}
