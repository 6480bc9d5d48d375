package sim

import (
	"maps"
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// This file is what a Wi-Fi driver tells the daemon, besides frames.

// Driver is a model of a Wi-Fi driver, from reading Linux 6.12. The zero value reports nothing.
type Driver struct {
	// Monitor says that it has a monitor interface. That overhears, and gives the
	// signal and the status of the frames that pass the daemon's capture filter.
	Monitor bool
	// Statuses is how many frames' status reaches the monitor in a second; 0 for all, unless NoStatus.
	Statuses int
	NoStatus bool
	// Flattery is the share of failed frames that it reports, and counts, as acknowledged.
	Flattery float64
	// Counters says that it lists stations when it is polled, and Shared that each has the whole interface's figures.
	Counters, Shared bool
	// Pause is the least time between two readings of them.
	Pause time.Duration
	// Queue says that it lists each station's transmit queue too.
	Queue bool
	// Perfect gives every frame's status and signal, and congestion the moment that it happens. No real driver does.
	Perfect bool
}

// The drivers.
var (
	Ideal  = &Driver{Monitor: true, Counters: true, Queue: true, Perfect: true}
	Pi     = &Driver{Counters: true, Shared: true, Pause: time.Second}
	Silent = &Driver{}
	RTW88  = &Driver{Monitor: true, Flattery: 0.98, Counters: true, Queue: true}
	MT76   = &Driver{Monitor: true, Statuses: 4, Counters: true, Queue: true}
)

// The daemon polls a driver more often while packets pass, and when the core asks about its queues.
const (
	busyPoll, idlePoll = time.Second, 4 * time.Second
	pollDelay          = 2 * time.Millisecond
	// backlogLife is how long a backlog lasts after the last frame that met it.
	backlogLife = 50 * time.Millisecond
	// stationLife is how long mac80211 lists a silent station of an ad-hoc cell.
	stationLife = time.Minute
	longBacklog = 32
)

// driverState is what a radio's driver remembers.
type driverState struct {
	stations   map[wire.MAC]*station
	whole      link.Reading // of the interface
	backlogged time.Time
	reported   time.Time // when a status last reached the monitor
	polling    bool      // a poll is due
	polls      int       // counts the polls that have been planned, so that only the latest runs
	nextPoll   time.Time
	polled     time.Time
}

type station struct {
	link.Reading
	heard time.Time
}

func (r *Radio) driver() *Driver {
	if r.host == nil || r.world.config.Driver == nil {
		return Silent
	}
	return r.world.config.Driver
}

// Status tells the radio what became of a unicast frame that it sent.
func (r *Radio) Status(frame wire.Envelope, acknowledged bool) {
	d, h, now := r.driver(), r.host, r.world.Now()
	if !acknowledged {
		h.lose(frame, Unacknowledged)
		acknowledged = d.Flattery > 0 && r.world.rand.Float64() < d.Flattery
	}
	if s := r.state.stations[frame.To]; s != nil {
		if s.Packets++; !acknowledged {
			s.Failed++
		}
	}
	if acknowledged { // a Pi counts only the good frames as sent
		r.state.whole.Packets++
	} else {
		r.state.whole.Failed++
	}
	rationed := d.NoStatus || d.Statuses > 0 && now.Sub(r.state.reported) < time.Second/time.Duration(d.Statuses)
	if d.Perfect || d.Monitor && !rationed && captures(h.sampling, frame) {
		r.state.reported = now
		h.Do(func(now time.Time) { h.Node.Status(now, r.ID, frame, acknowledged) })
	}
}

// Overflow tells the radio that its queue dropped a frame.
func (r *Radio) Overflow(frame wire.Envelope) {
	r.host.lose(frame, Overflowed)
	if s := r.state.stations[frame.To]; s != nil {
		s.Drops++
	}
}

// Congested tells the radio that its queue is backed up or overflowing. Without a driver it is a cable's, which has a qdisc.
func (r *Radio) Congested() {
	r.state.backlogged = r.world.Now()
	if h := r.host; h != nil && (r.world.config.Driver == nil || r.driver().Perfect) {
		h.Do(func(now time.Time) { h.Node.Congested(now, r.ID) })
	}
}

// inspectQueues shows the core the qdisc of each cable.
func (h *Host) inspectQueues() {
	for _, r := range h.radios {
		if rate := h.world.config.BitRate; rate > 0 {
			backlog := max(0, r.busyUntil.Sub(h.Now())).Seconds() * float64(rate) / 8
			h.Do(func(now time.Time) { h.Node.SetQueue(now, r.ID, link.Queue{Backlog: int(backlog)}) })
		}
	}
}

func (r *Radio) signal(from wire.MAC) int {
	if signal, sender := r.world.config.Signal, r.world.byMAC[from]; signal != nil && sender != nil {
		return signal(sender.Index, r.host.Index)
	}
	return 0
}

// heard notes a frame in the driver's table of stations.
func (r *Radio) heard(from wire.MAC) {
	if !r.driver().Counters {
		return
	}
	s := r.state.stations[from]
	if s == nil {
		s = &station{Reading: link.Reading{MAC: from}}
		r.state.stations[from] = s
	}
	s.heard, s.Signal = r.world.Now(), r.signal(from)
	r.state.whole.Signal = s.Signal
}

// measure gives the core the signal of a frame that the monitor has captured.
func (r *Radio) measure(from wire.MAC) {
	if h, signal := r.host, r.signal(from); signal != 0 && r.driver().Monitor {
		h.Do(func(now time.Time) { h.Node.Signal(now, output.Station{Interface: r.ID, MAC: from}, signal) })
	}
}

// pollWithin has the daemon read the counters no later than that.
func (r *Radio) pollWithin(wait time.Duration) {
	s := &r.state
	if !s.polled.IsZero() {
		wait = max(wait, r.driver().Pause-r.world.Now().Sub(s.polled))
	}
	due := r.world.Now().Add(wait)
	if !r.driver().Counters || s.polling && !due.Before(s.nextPoll) {
		return
	}
	s.polls++
	planned := s.polls
	s.polling, s.nextPoll = true, due
	r.world.After(wait, func() {
		if planned == s.polls {
			s.polling, s.polled = false, r.world.Now()
			r.pollWithin(idlePoll)
			r.host.Do(func(now time.Time) { r.host.Node.Readings(now, r.ID, r.readings()) })
		}
	})
}

func (r *Radio) readings() (list []link.Reading) {
	d, now := r.driver(), r.world.Now()
	maps.DeleteFunc(r.state.stations, func(_ wire.MAC, s *station) bool { return now.Sub(s.heard) > stationLife })
	for mac, s := range r.state.stations {
		reading := s.Reading
		reading.Speed = wire.SpeedOf(float64(r.bitRate(mac)))
		if d.Shared {
			reading = r.state.whole
		}
		if reading.MAC, reading.HasQueue = mac, d.Queue; !d.Queue {
			reading.Drops = 0
		} else if now.Sub(r.state.backlogged) < backlogLife {
			reading.Backlog = longBacklog
		}
		list = append(list, reading)
	}
	slices.SortFunc(list, func(a, b link.Reading) int { return slices.Compare(a.MAC[:], b.MAC[:]) })
	return list
}
