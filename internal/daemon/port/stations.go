package port

import (
	"meshd/internal/kernel/wifi"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

// stations merges a driver's two accounts of the frames that it sent. Its
// counters have them all, but late. Its monitor shows a sample, at once.
type stations struct {
	busy bool // a worker is reading the counters, or the driver has none
	// acknowledges says that the monitor has shown an acknowledged frame. A
	// driver that cannot tell shows every frame as failed.
	acknowledges bool
	byMAC        map[wire.MAC]*station
}

type station struct {
	counters             wifi.Station
	acknowledged, failed int // shown by the monitor since the counters were read
}

// sent returns the report on a frame that the monitor showed.
func (s *stations) sent(to wire.MAC, acknowledged bool) proto.RadioReport {
	report := proto.RadioReport{Prompt: true}
	if acknowledged {
		s.acknowledges, report.Acknowledged = true, 1
	} else if s.acknowledges {
		report.Failed = 1
	}
	if known := s.byMAC[to]; known != nil {
		known.acknowledged += report.Acknowledged
		known.failed += report.Failed
	}
	return report
}

// update reports, for each station, what the counters add to the monitor's account.
func (s *stations) update(list []wifi.Station, report func(wire.MAC, proto.RadioReport)) {
	before := s.byMAC
	s.byMAC = make(map[wire.MAC]*station, len(list))
	for _, now := range list {
		s.byMAC[now.MAC] = &station{counters: now}
		r := proto.RadioReport{Signal: int(now.Signal)}
		if old := before[now.MAC]; old != nil {
			// Counters that wrap give the right difference, and ones that start again a negative one.
			packets, failed := int(int32(now.Packets-old.counters.Packets)), int(int32(now.Failed-old.counters.Failed))
			if packets >= 0 && failed >= 0 {
				r.Acknowledged, r.Failed = max(0, packets-failed-old.acknowledged), max(0, failed-old.failed)
			}
		}
		report(now.MAC, r)
	}
}
