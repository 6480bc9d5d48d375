package daemon

import (
	"log/slog"
	"slices"
	"strings"
	"time"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/proto/clock"
)

const (
	// A survey waits for a burst of changes to end. The pause between two bounds
	// the cost of a fight with another program.
	surveyDelay  = 20 * time.Millisecond
	surveyPause  = 250 * time.Millisecond
	surveyPeriod = 30 * time.Second // for the changes that the kernel does not announce

	busyPeriod       = time.Second
	forwardingPeriod = 2 * time.Second
)

// upkeep keeps the host as the node needs it, at little cost while there is no traffic.
type upkeep struct {
	watcher *rtnl.Watcher

	surveyTimer *clock.Timer
	surveyed    time.Time
	setbacks    int // surveys in a row in which something failed

	busyTimer *clock.Timer

	checked     time.Time
	notRelaying []string
}

func (d *daemon) startUpkeep() (err error) {
	if d.watcher, err = d.host.Watch(); err != nil {
		return err
	}
	d.atExit(d.watcher.Close)
	d.poller.Add(d.watcher.FD())
	d.surveyTimer, d.surveyed = d.chores.After(surveyPeriod, d.survey), d.now
	d.busyTimer = d.chores.NewTimer(d.whileBusy)
	return nil
}

func (d *daemon) surveySoon() {
	d.surveyTimer.Within(max(surveyDelay, surveyPause-d.now.Sub(d.surveyed)))
}

// surveyAgain follows a failure. It backs off, since the cause may last.
func (d *daemon) surveyAgain() {
	const mostDoublings = 7
	d.setbacks++
	d.surveyTimer.Within(surveyPause << min(d.setbacks, mostDoublings))
}

func (d *daemon) retrySurvey(message string, err error) {
	d.log.failure(message, err)
	d.surveyAgain()
}

// survey compares the host with what it should be, and mends it.
func (d *daemon) survey() {
	setbacks := d.setbacks
	d.surveyed = d.now
	d.surveyTimer.Set(surveyPeriod)
	d.followInterfaces()
	d.repair()
	d.checkHost()
	d.followUplinks()
	if slices.ContainsFunc(d.taps, func(t *tap) bool { return t.stale }) {
		d.filterTaps()
	}
	d.inspectQueues()
	d.pollStations()
	d.controlPower()
	if d.setbacks == setbacks {
		d.setbacks = 0
	}
}

func (d *daemon) repair() {
	mended, err := d.host.Repair()
	if err != nil {
		d.retrySurvey("cannot repair the host's network settings", err)
	}
	d.pollTunnels()
	if len(mended) > 0 {
		const mostShown = 4
		d.repairs += uint64(len(mended))
		d.log.info("repaired the host's network settings",
			slog.Int("changes", len(mended)), slog.String("first", strings.Join(mended[:min(len(mended), mostShown)], "; ")))
	}
}

func (d *daemon) checkHost() {
	d.checkForwarding()
	d.warn(aboutHost, slices.DeleteFunc(d.host.Warnings(), func(w string) bool { return slices.Contains(d.notRelaying, w) })...)
}

// noteTraffic keeps the chores going that matter only while packets pass.
func (d *daemon) noteTraffic() { d.busyTimer.Within(busyPeriod) }

func (d *daemon) whileBusy() {
	d.sampleTrust()
	d.inspectQueues()
	d.pollStations()
	d.controlPower()
	if d.now.Sub(d.checked) >= forwardingPeriod {
		d.checkForwarding() // legacy iptables announces no change
	}
}

// checkForwarding keeps the node from offering to relay what its kernel would drop.
func (d *daemon) checkForwarding() {
	d.checked = d.now
	var reasons []string
	for _, family := range families {
		if !d.host.Carries(family) {
			continue
		}
		if err := d.host.CheckForwarding(family); err != nil {
			reasons = append(reasons, strings.Split(err.Error(), "\n")...)
		}
	}
	for _, reason := range reasons {
		if !slices.Contains(d.notRelaying, reason) {
			d.log.write(slog.LevelWarn, "this node cannot forward, so it does not offer to relay", slog.String("reason", reason))
		}
	}
	if can := len(reasons) == 0; can != (len(d.notRelaying) == 0) {
		d.node.SetRelaying(d.now, can)
		d.notifyStatusSoon()
		if can {
			d.log.info("this node relays again")
		}
	}
	d.notRelaying = reasons
}
