package port

import (
	"errors"
	"log/slog"
	"maps"
	"math"
	"sync"

	"meshd/internal/kernel/wifi"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

const (
	// powerMargin, in dB, allows for fading.
	powerMargin = 6
	// nearSignal, in dBm, is what 100 mW arrives with where 1 mW and the margin are enough.
	nearSignal = -66
)

// powerControl is a radio's limits on the power for each station.
type powerControl struct {
	// These belong to the loop.
	full    wifi.DBm // the radio's own; 0 if it does not say
	asked   map[wire.MAC]wifi.DBm
	busy    bool
	refused bool

	mu     sync.Mutex // held by the worker that is speaking to the driver
	limits map[wire.MAC]powerLimit
	ended  bool
}

type powerLimit struct {
	power wifi.DBm
	undo  wifi.Undo
}

// emission returns the radio's transmit power, or 0 if that is not known.
func (w *wireless) emission() wire.Power {
	power, err := w.env.WiFi.Power(w.ifi)
	if err != nil || power <= 0 { // a radio that has not joined a network says 0
		return 0
	}
	w.power.full = power
	return wire.Power(min(math.Round(math.Pow(10, float64(power)/10)), float64(wire.MaxPower)))
}

// powerFor returns the limit for a neighbour, if it is to have one.
func powerFor(n proto.Neighbor, full wifi.DBm) (power wifi.DBm, limited bool) {
	// A neighbour that has no signal readings asks for 1 mW, just as a near one does.
	// So that request is believed only if our own reading shows that it is near.
	near := n.Signal != 0 && n.Signal >= nearSignal
	if believed := n.Power > 1 || near; !n.Up || !believed {
		return 0, false
	}
	power = wifi.DBm(math.Ceil(10*math.Log10(float64(max(n.Power, 1))))) + powerMargin
	return power, full == 0 || power < full
}

// controlPower tells the driver which limits have changed. Unless enabled, it lifts them all.
func (w *wireless) controlPower(enabled bool) {
	if w.power.busy || w.power.refused {
		return
	}
	var wanted map[wire.MAC]wifi.DBm
	if enabled {
		wanted = w.wantedPower()
	}
	if !maps.Equal(wanted, w.power.asked) {
		w.requestPower(wanted)
	}
}

func (w *wireless) wantedPower() map[wire.MAC]wifi.DBm {
	wanted := map[wire.MAC]wifi.DBm{}
	for _, n := range w.env.Node.Neighbors(w.env.Clock.Now()) {
		if power, limited := powerFor(n, w.power.full); limited && n.Station.Interface == w.link.id() {
			wanted[n.Station.MAC] = power
		}
	}
	return wanted
}

func (w *wireless) requestPower(wanted map[wire.MAC]wifi.DBm) {
	w.power.busy = true
	w.env.Workers.Offload(func() func() {
		err := w.power.apply(wanted, func(mac wire.MAC, power wifi.DBm) (wifi.Undo, error) {
			return w.env.WiFi.SetStationPower(w.ifi, mac, power)
		})
		return func() { w.notePower(wanted, err) }
	})
}

func (w *wireless) notePower(asked map[wire.MAC]wifi.DBm, err error) {
	p := &w.power
	p.busy, p.asked, p.refused = false, asked, errors.Is(err, wifi.ErrRefused)
	if p.refused {
		w.env.Log.Write(slog.LevelWarn, "priced.power_control is set, but the driver cannot set a power for each station, so it sends at full power", w.link.attr())
	} else {
		w.env.Log.Failure("cannot set the power for a station", err, w.link.attr())
	}
}

// apply lifts the limits that are no longer wanted, and sets the others.
func (p *powerControl) apply(wanted map[wire.MAC]wifi.DBm, set func(wire.MAC, wifi.DBm) (wifi.Undo, error)) (err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for mac, limit := range p.limits {
		if _, stays := wanted[mac]; !stays {
			err = errors.Join(err, limit.undo())
			delete(p.limits, mac)
		}
	}
	if p.limits == nil {
		p.limits = map[wire.MAC]powerLimit{}
	}
	for mac, power := range wanted {
		if limit, has := p.limits[mac]; p.ended || has && limit.power == power {
			continue
		}
		undo, setErr := set(mac, power)
		if err = errors.Join(err, setErr); setErr == nil {
			p.limits[mac] = powerLimit{power, undo}
		}
	}
	return err
}

// end lifts every limit, and keeps a worker that comes late from setting another.
func (p *powerControl) end() error {
	p.mu.Lock()
	p.ended = true
	p.mu.Unlock()
	return p.apply(nil, nil)
}
