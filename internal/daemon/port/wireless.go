package port

import (
	"fmt"
	"time"

	"meshd/internal/kernel/wifi"
)

// wireless is the Wi-Fi side of a port: all that is asked of the driver, or changed in it.
type wireless struct {
	env  *Env
	link netInterface
	ifi  wifi.Interface

	monitor        *monitor // nil while there is none
	monitorRefused time.Time
	meshUndo       wifi.Undo
	stations       stations
	power          powerControl
}

func (w *wireless) changedMode() bool {
	ifi, err := w.env.WiFi.Lookup(w.link.Index)
	return err == nil && ifi.Mode != w.ifi.Mode
}

// configure brings the driver into line with the config, and returns what it could not do.
func (w *wireless) configure(wantMonitor bool) (troubles []string) {
	for _, err := range []error{w.keepSingleHop(), w.keepMonitor(wantMonitor)} {
		if err != nil {
			troubles = append(troubles, err.Error())
		}
	}
	return troubles
}

// keepSingleHop turns off the routing of 802.11s. Every survey calls it, since joining a mesh turns it on again.
func (w *wireless) keepSingleHop() error {
	if w.ifi.Mode != wifi.ModeMesh {
		return nil
	}
	params, err := w.env.WiFi.MeshParams(w.ifi)
	// A kernel without mesh_nolearn never reports it, so once set, only forwarding is worth a message.
	if err == nil && params != wifi.SingleHop {
		var undo wifi.Undo
		if undo, err = w.env.WiFi.SetSingleHop(w.ifi); err == nil && (w.meshUndo == nil || params.Forwarding) {
			w.meshUndo = undo
			w.env.Log.Info("turned off the routing of 802.11s", w.link.attr())
		}
	}
	if err != nil {
		return fmt.Errorf("%w; until they are 0 and 1, 802.11s hides relays from meshd", err)
	}
	return nil
}

// restore undoes all that was done to the driver.
func (w *wireless) restore() {
	w.closeMonitor()
	w.stations.stop()
	if w.meshUndo != nil {
		w.env.Log.Failure("cannot restore the settings of 802.11s", w.meshUndo(), w.link.attr())
	}
	w.env.Workers.Go(func() { w.env.Log.Failure("cannot restore the power for a station", w.power.end(), w.link.attr()) })
}
