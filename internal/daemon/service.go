package daemon

import (
	"fmt"
	"os"
	"strings"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"meshd/internal/proto/clock"
)

const statusDelay = time.Second

// service speaks to systemd, if that started the daemon.
type service struct {
	statusTimer *clock.Timer // nil without systemd
}

func (d *daemon) startService() {
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return
	}
	d.statusTimer = d.chores.NewTimer(func() { d.notify(d.statusLine()) })
	patience, err := systemd.SdWatchdogEnabled(false)
	d.log.failure("cannot feed systemd's watchdog", err)
	if patience > 0 {
		// Only the loop feeds it, so that a loop which hangs is restarted.
		var feed *clock.Timer
		feed = d.chores.After(0, func() {
			d.notify(systemd.SdNotifyWatchdog)
			feed.Set(patience / 3)
		})
	}
}

func (d *daemon) notify(assignments ...string) {
	_, err := systemd.SdNotify(false, strings.Join(assignments, "\n"))
	d.log.failure("cannot notify systemd", err)
}

func (d *daemon) notifyReady() { d.notify(systemd.SdNotifyReady, d.statusLine()) }

func (d *daemon) notifyReloading() {
	d.notify(systemd.SdNotifyReloading, strings.TrimSpace(systemd.SdNotifyMonotonicUsec()))
}

func (d *daemon) notifyStopping() { d.notify(systemd.SdNotifyStopping) }

func (d *daemon) notifyStatusSoon() {
	if d.statusTimer != nil {
		d.statusTimer.Within(statusDelay)
	}
}

func (d *daemon) statusLine() string {
	line := fmt.Sprintf("STATUS=Address: %v, links: %d", d.node.Addresses()[0], len(d.node.Neighbors(d.now)))
	if len(d.notRelaying) > 0 {
		line += ", not relaying"
	}
	return line
}
