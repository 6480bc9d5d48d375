package daemon

import (
	"os"
	"strings"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/proto/clock"
)

// statusDelay gathers a burst of changes into one status line.
const statusDelay = time.Second

// systemdNotifier speaks to systemd, if that started the daemon.
type systemdNotifier struct {
	log         *eventlog.Log
	status      func() string
	statusTimer *clock.Timer // nil without systemd
}

func newSystemdNotifier(c *clock.Clock, log *eventlog.Log, status func() string) *systemdNotifier {
	n := &systemdNotifier{log: log, status: status}
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return n
	}
	n.statusTimer = c.NewTimer(func() { n.notify(n.statusLine()) })
	timeout, err := systemd.SdWatchdogEnabled(false)
	log.Failure("cannot feed systemd's watchdog", err)
	if timeout > 0 {
		// Only the loop feeds the watchdog, so that systemd restarts a loop that hangs.
		var feed *clock.Timer
		feed = c.After(0, func() {
			n.notify(systemd.SdNotifyWatchdog)
			feed.Set(timeout / 3)
		})
	}
	return n
}

func (n *systemdNotifier) statusLine() string { return "STATUS=" + n.status() }

func (n *systemdNotifier) notify(assignments ...string) {
	_, err := systemd.SdNotify(false, strings.Join(assignments, "\n"))
	n.log.Failure("cannot notify systemd", err)
}

func (n *systemdNotifier) ready() { n.notify(systemd.SdNotifyReady, n.statusLine()) }

func (n *systemdNotifier) reloading() {
	n.notify(systemd.SdNotifyReloading, strings.TrimSpace(systemd.SdNotifyMonotonicUsec()))
}

func (n *systemdNotifier) stopping() { n.notify(systemd.SdNotifyStopping) }

func (n *systemdNotifier) statusSoon() {
	if n.statusTimer != nil {
		n.statusTimer.Within(statusDelay)
	}
}
