package doctor

import (
	"errors"
	"fmt"
	"slices"

	"meshd/internal/control"
	"meshd/internal/kernel/wifi"
	"meshd/internal/kernel/wifi/radio"
	"meshd/internal/wire"
)

// awaitsJoin reports whether meshd will set the radios up once it starts, so that their present state is no fault.
func (e *examination) awaitsJoin() bool { return e.config.WiFi.Joins() && !e.running() }

// joinedByDaemon reports whether the running daemon has put a radio on its network.
func (e *examination) joinedByDaemon(s radio.State) bool {
	return e.status != nil && slices.ContainsFunc(e.status.Radios, func(r control.Radio) bool { return r.Interface == s.Name && r.Joined })
}

func (e *examination) checkRadio(s radio.State, reader *radio.Reader) {
	abilities, err := reader.Abilities(s)
	if err != nil {
		e.report.unchecked(Mode, err)
		return
	}
	if e.config.WiFi.Joins() && !e.joinedByDaemon(s) {
		e.checkJoinable(s, abilities, reader)
	} else {
		e.checkMode(s, abilities)
	}
	e.checkBlock(s)
	if !e.awaitsJoin() {
		e.checkCell(s)
		e.checkPowerSaving(s)
	}
	const receipts = ", so relays are checked by receipts alone"
	switch {
	case !e.config.Monitor:
		e.report.ok(Monitor, "monitor is false"+receipts)
	case abilities.Has(wifi.ModeMonitor):
		e.report.ok(Monitor, s.Name+` offers monitor mode; "meshd neighbors" shows whether it overhears`)
	default:
		e.report.warn(Monitor, s.Name+" has no monitor mode"+receipts, "none is needed; to overhear as well, use a radio that has one")
	}
}

func (e *examination) checkMode(s radio.State, abilities wifi.Abilities) {
	mode := fmt.Sprintf("%s is in %s mode", s.Name, s.Mode)
	if s.Mode == wifi.ModeAdHoc || s.Mode == wifi.ModeMesh {
		e.report.ok(Mode, mode)
		return
	}
	mode, fix := mode+", so it reaches only the nodes on one access point", joinNetwork
	if lack, ok := errors.AsType[*radio.Obstacle](radio.CheckMode(s.Name, abilities, wifi.ModeAdHoc)); ok {
		mode, fix = mode+", and "+lack.Reason, lack.Fix
	}
	e.report.warn(Mode, mode, fix)
}

// checkJoinable looks for what would keep meshd from putting a radio on the network of wifi.join.
func (e *examination) checkJoinable(s radio.State, abilities wifi.Abilities, reader *radio.Reader) {
	settings, n := e.config.WiFi, e.config.WiFi.Network
	err := radio.CheckMode(s.Name, abilities, n.Mode)
	if err == nil && settings.Country == "" { // another country has other channels
		err = radio.CheckChannel(s.Name, abilities, n.Channel)
	}
	if err == nil && !settings.TakeInUse {
		err = reader.CheckUnused(s)
	}
	network := fmt.Sprintf("the %s network %q on channel %d", n.Mode, n.Name, n.Channel)
	switch obstacle, ok := errors.AsType[*radio.Obstacle](err); {
	case ok:
		e.report.problem(Mode, obstacle.Reason, obstacle.Fix)
	case err != nil:
		e.report.unchecked(Mode, err)
	case e.running():
		e.report.warn(Mode, s.Name+" is not on "+network, `see "meshd status"; a change to wifi.join needs a restart`)
	default:
		e.report.ok(Mode, "meshd will put "+s.Name+" on "+network)
	}
}

func (e *examination) checkBlock(s radio.State) {
	switch {
	case s.Block == radio.BlockUnknown:
		e.report.unchecked(RFKill, errors.New("/dev/rfkill cannot be read"))
	case s.Block == radio.Unblocked:
		e.report.ok(RFKill, s.Name+" is not blocked")
	case s.Block == radio.SoftBlocked && e.awaitsJoin():
		e.report.ok(RFKill, s.Name+" is blocked, and meshd will unblock it")
	default:
		obstacle := radio.BlockObstacle(s)
		e.report.problem(RFKill, obstacle.Reason, obstacle.Fix)
	}
}

func (e *examination) checkCell(s radio.State) {
	if s.Tuning.Channel == 0 {
		return
	}
	place := fmt.Sprintf("%s is on channel %d", s.Name, s.Tuning.Channel)
	if s.Cell != (wire.MAC{}) {
		place += fmt.Sprintf(", in cell %v of %q", s.Cell, s.Tuning.Name)
	}
	others := s.OtherCells()
	if len(others) == 0 {
		e.report.ok(Cell, place)
		return
	}
	fix := "start meshd with --join, which merges cells"
	if e.joinedByDaemon(s) {
		fix = "wait a few minutes for the cells to merge; if they do not, start the other cell's nodes with --join"
	}
	e.report.warn(Cell, fmt.Sprintf("%s, and cannot reach the nodes in cell %v of that name", place, others[0].BSSID), fix)
}

func (e *examination) checkPowerSaving(s radio.State) {
	if s.PowerSaving {
		e.report.warn(Power, s.Name+" has power saving on, which delays and loses frames", "iw dev "+s.Name+" set power_save off")
	} else {
		e.report.ok(Power, s.Name+" has power saving off")
	}
}
