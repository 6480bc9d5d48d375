package daemon

import (
	"context"

	"meshd/internal/daemon/join"
	"meshd/internal/kernel/wifi"
)

// radioJournalPath is where the radios' original states are kept.
func radioJournalPath(socket string) string { return socket + ".radios" }

// openRadios comes before openHost, so that at exit a radio's manager gets it back with its sysctls restored.
func (d *daemon) openRadios() (err error) {
	d.radios, err = join.Open(join.Env{
		Log: d.log, Peopled: d.peopledInterfaces,
		Report: func(r join.Report) {
			d.mailbox.Post(func() {
				d.radioReport = r
				d.warnings.set(aboutRadios, r.Troubles...)
			})
		},
	}, d.initial.WiFi, radioJournalPath(d.options.Socket))
	if err == nil {
		d.atExit(d.radios.Close)
	}
	return err
}

func (d *daemon) followRadios() {
	d.radios.Follow(join.Wish{Interfaces: d.config.Interfaces, TakeInUse: d.config.WiFi.TakeInUse, Reloads: d.reloads})
}

// joinMode returns the mode that meshd puts its radios in, or nothing if it leaves them as they are.
func (d *daemon) joinMode() wifi.Mode {
	if !d.initial.WiFi.Joins() {
		return ""
	}
	return d.initial.WiFi.Network.Mode
}

// peopledInterfaces names those with a neighbour. It waits for the loop, so the loop must not call it.
func (d *daemon) peopledInterfaces() []string {
	var names []string
	if err := d.mailbox.Call(context.Background(), func() {
		for _, n := range d.node.Neighbors(d.now) {
			if n.Up {
				names = append(names, n.Interface)
			}
		}
	}); err != nil {
		return nil
	}
	return names
}
