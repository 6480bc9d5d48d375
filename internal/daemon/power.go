package daemon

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

	mu     sync.Mutex // held by the helper that is speaking to the driver
	limits map[wire.MAC]powerLimit
	ended  bool
}

type powerLimit struct {
	power wifi.DBm
	undo  wifi.Undo
}

// emission returns a radio's transmit power, or 0 if that is not known.
func (d *daemon) emission(r *radio) wire.Power {
	if r.wireless == nil {
		return 0
	}
	power, err := d.wifi.Power(r.wireless.Interface)
	if err != nil || power <= 0 { // a radio that has not joined a network says 0
		return 0
	}
	r.wireless.power.full = power
	return wire.Power(min(math.Round(math.Pow(10, float64(power)/10)), float64(wire.MaxPower)))
}

// powerFor returns the limit for a neighbour, if it is to have one.
func powerFor(n proto.Neighbor, full wifi.DBm) (power wifi.DBm, limited bool) {
	// A neighbour with no signal readings asks for 1 mW too, so that takes a reading of our own to bear it out.
	if !n.Up || n.Power <= 1 && (n.Signal == 0 || n.Signal < nearSignal) {
		return 0, false
	}
	power = wifi.DBm(math.Ceil(10*math.Log10(float64(max(n.Power, 1))))) + powerMargin
	return power, full == 0 || power < full
}

// controlPower tells the drivers, from a helper, what has changed.
func (d *daemon) controlPower() {
	for _, r := range d.radios {
		if r.wireless == nil || r.wireless.power.busy || r.wireless.power.refused {
			continue
		}
		p, wanted := &r.wireless.power, d.wantedPower(r)
		if maps.Equal(wanted, p.asked) {
			continue
		}
		p.busy = true
		d.helpers.Go(func() {
			err := p.apply(wanted, func(mac wire.MAC, power wifi.DBm) (wifi.Undo, error) {
				return d.wifi.SetStationPower(r.wireless.Interface, mac, power)
			})
			d.mailbox.post(func() { d.notePower(r, wanted, err) })
		})
	}
}

func (d *daemon) wantedPower(r *radio) map[wire.MAC]wifi.DBm {
	if !d.config.PowerControl {
		return nil
	}
	wanted := map[wire.MAC]wifi.DBm{}
	for _, n := range d.node.Neighbors(d.now) {
		if power, limited := powerFor(n, r.wireless.power.full); limited && n.Station.Interface == r.id() {
			wanted[n.Station.MAC] = power
		}
	}
	return wanted
}

func (d *daemon) notePower(r *radio, asked map[wire.MAC]wifi.DBm, err error) {
	p := &r.wireless.power
	p.busy, p.asked, p.refused = false, asked, errors.Is(err, wifi.ErrRefused)
	if p.refused {
		d.log.write(slog.LevelWarn, "priced.power_control is set, but the driver cannot set a power for each station, so it sends at full power", r.attr())
	} else {
		d.log.failure("cannot set the power for a station", err, r.attr())
	}
}

func (d *daemon) restorePower(r *radio) {
	d.helpers.Go(func() { d.log.failure("cannot restore the power for a station", r.wireless.power.end(), r.attr()) })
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

// end lifts every limit, and keeps a helper that comes late from setting another.
func (p *powerControl) end() error {
	p.mu.Lock()
	p.ended = true
	p.mu.Unlock()
	return p.apply(nil, nil)
}
