// Package doctor finds what would stop meshd from working in the calling
// thread's network namespace, and says how to fix it. It changes nothing.
package doctor

import (
	"context"
	"fmt"
	"strings"

	"meshd/internal/config"
	"meshd/internal/control"
	"meshd/internal/kernel"
	"meshd/internal/kernel/rtnl"
)

type examination struct {
	conn   *rtnl.Conn
	report Report

	tun    rtnl.Link       // has only the name that it would take, unless a daemon runs
	status *control.Status // nil unless it answers
	config config.Config
	links  []rtnl.Link // those that the mesh could run on
}

// Examine checks the host against the settings from source. A daemon that
// runs here is asked for its status at socket.
func Examine(ctx context.Context, source config.Source, socket string) (Report, error) {
	conn, err := rtnl.Dial()
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	e := &examination{conn: conn}
	tuns, err := conn.RunningTuns()
	if err != nil {
		return nil, err
	}
	if len(tuns) > 0 {
		e.tun = tuns[0]
	}
	e.checkDaemon(ctx, socket)
	e.checkPrivileges()
	valid := e.checkConfig(source)
	e.checkTunName()
	e.checkInterfaces()
	e.checkFirewall()
	e.checkSysctls()
	if valid {
		e.checkNetworks()
	}
	e.checkNames()
	if e.status != nil {
		e.report.relay(e.status)
	}
	return e.report, nil
}

func (e *examination) running() bool { return e.tun.Index != 0 }

func (e *examination) checkDaemon(ctx context.Context, socket string) {
	if !e.running() {
		e.report.ok(Daemon, "meshd is not running")
		return
	}
	snapshot, err := control.Fetch(ctx, socket)
	if err != nil {
		e.report.warn(Daemon, fmt.Sprintf("%s exists, but its daemon cannot be asked: %v", e.tun.Name, err), "use sudo or --socket")
		return
	}
	e.status = &snapshot.Status
	e.report.ok(Daemon, fmt.Sprintf("meshd %s is running", e.status.Version))
	if e.status.ClonedKey {
		e.report.problem(Daemon, "another node has this node's key",
			"on one of the two, stop meshd, delete the state directory (/var/lib/meshd) and start it again")
	}
}

func (e *examination) checkTunName() {
	verb := "is"
	if !e.running() {
		name, err := e.conn.FreeTunName(rtnl.DefaultTunName, e.config.Interfaces)
		if err != nil {
			e.report.unchecked(TUN, err)
			return
		}
		e.tun.Name, verb = name, "will be"
	}
	if e.tun.Name != rtnl.DefaultTunName {
		e.report.ok(TUN, fmt.Sprintf("meshd's own interface %s %s, not %s; use that name in firewall rules", verb, e.tun.Name, rtnl.DefaultTunName))
	}
}

func (e *examination) checkPrivileges() {
	lacking := map[Check]bool{}
	for _, missing := range kernel.MissingPrivileges() {
		check := Privileges
		if !strings.HasPrefix(missing.Name, "CAP_") {
			check = TUN
		}
		lacking[check] = true
		if e.status != nil {
			e.report.ok(check, "the running daemon has "+missing.Name)
		} else {
			e.report.problem(check, fmt.Sprintf("meshd needs %s to %s", missing.Name, missing.Purpose), missing.Fix)
		}
	}
	if !lacking[Privileges] {
		e.report.ok(Privileges, "this user has CAP_NET_ADMIN and CAP_NET_RAW")
	}
	if !lacking[TUN] {
		e.report.ok(TUN, "/dev/net/tun can be opened")
	}
}

func (e *examination) checkConfig(source config.Source) (valid bool) {
	settings, err := config.Load(source)
	if err == nil {
		e.report.ok(Config, "the settings are valid")
	} else {
		for mistake := range strings.SplitSeq(err.Error(), "\n") {
			e.report.problem(Config, mistake, "correct that; until then, the other checks leave the file out")
		}
		settings, _ = config.Load(config.Source{Interfaces: source.Interfaces}) // a bad name is among the mistakes
	}
	if settings.HasWeakMeshKey() {
		e.report.warn(Config, config.WeakMeshKey, config.WeakMeshKeyFix)
	}
	if settings.ListensToAnyone() {
		cause, fix, _ := strings.Cut(config.OpenListener, "; ")
		e.report.warn(Config, cause, fix)
	}
	e.config = settings
	if len(e.config.Interfaces) == 0 && e.status != nil {
		e.config.Interfaces = e.status.Configured
	}
	if len(e.config.Interfaces) == 0 && e.status != nil { // a released daemon lists only those in use
		for _, used := range e.status.Interfaces {
			e.config.Interfaces = append(e.config.Interfaces, used.Name)
		}
	}
	if err == nil && !e.config.HasLinks() {
		e.report.problem(Interface, "no interface is named",
			fmt.Sprintf(`set interfaces = ["wlan0"] in %s, or name one, as in "meshd doctor wlan0"`, source.File))
	}
	return err == nil
}
