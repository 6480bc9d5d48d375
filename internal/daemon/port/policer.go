package port

import (
	"maps"
	"slices"
	"time"

	"meshd/internal/kernel/ether"
	"meshd/internal/wire"
)

const (
	policerPeriod = 250 * time.Millisecond

	// maxStrangerRate is the frames a second above which a sender that is not a
	// neighbour is ignored. A handshake takes a few dozen at most.
	maxStrangerRate = 400
	// maxTotalRate is the frames a second that all other strangers share. It is as much
	// as a small board can spare, since during a flood a newcomer gets only its share.
	maxTotalRate = 8000

	ignoreFor    = time.Second
	ignoredOneIn = 64
	maxIgnored   = 16
	// maxTracked senders are counted in a period. One that floods is bound to be among them.
	maxTracked = 256
)

// policer decides how many frames from senders that are not neighbours the
// kernel lets into a port's socket, so that a flood cannot displace the
// neighbours. A filter cannot count, so rates are told from what it lets through.
type policer struct {
	neighbors map[wire.MAC]bool
	ignored   map[wire.MAC]time.Time // until when
	oneIn     uint32                 // of the other strangers' frames; 0 for all

	since     time.Time
	heard     map[wire.MAC]int // frames sent in this period, by estimate
	strangers int              // their sum, without the ignored senders'
	dropped   uint64           // by estimate
}

func (p *policer) restricts() bool { return len(p.ignored) > 0 || p.oneIn > 1 }

// count notes a frame that got through.
func (p *policer) count(from wire.MAC) {
	if p.neighbors[from] {
		return
	}
	weight := ignoredOneIn
	_, ignored := p.ignored[from]
	if !ignored {
		weight = int(max(p.oneIn, 1))
		p.strangers += weight
	}
	p.dropped += uint64(weight - 1)
	if p.heard == nil {
		p.heard = map[wire.MAC]int{}
	}
	if ignored || len(p.heard) < maxTracked || p.heard[from] > 0 {
		p.heard[from] += weight
	}
}

// review ends the period if it is over, and reports whether the admission has changed.
func (p *policer) review(now time.Time) (changed bool) {
	elapsed := now.Sub(p.since)
	if elapsed < policerPeriod {
		return false
	}
	for mac, frames := range p.heard {
		_, ignored := p.ignored[mac]
		// While strangers are sampled, one frame of a newcomer's stands for many, so a rate needs several.
		const fewestSamples = 8
		measured := ignored || frames >= fewestSamples*int(p.oneIn)
		flooding := measured && float64(frames) > maxStrangerRate*elapsed.Seconds()
		hasRoom := ignored || len(p.ignored) < maxIgnored
		if !flooding || p.neighbors[mac] || !hasRoom {
			continue
		}
		if p.ignored == nil {
			p.ignored = map[wire.MAC]time.Time{}
		}
		p.ignored[mac] = now.Add(ignoreFor)
		if !ignored {
			p.strangers, changed = p.strangers-frames, true
		}
	}
	for mac, until := range p.ignored {
		if now.After(until) {
			delete(p.ignored, mac)
			changed = true
		}
	}
	// Powers of two keep the filter from changing with every swing in the rate.
	oneIn := uint32(1)
	for float64(p.strangers) > float64(oneIn)*maxTotalRate*elapsed.Seconds() {
		oneIn *= 2
	}
	changed = changed || oneIn != max(p.oneIn, 1)
	p.oneIn, p.since, p.strangers = oneIn, now, 0
	clear(p.heard)
	return changed
}

func (p *policer) setNeighbors(macs []wire.MAC) {
	p.neighbors = make(map[wire.MAC]bool, len(macs))
	for _, mac := range macs {
		p.neighbors[mac] = true
		delete(p.ignored, mac)
	}
}

func (p *policer) admission() ether.Admission {
	return ether.Admission{
		Ignored: slices.Collect(maps.Keys(p.ignored)), IgnoredOneIn: ignoredOneIn,
		Known: slices.Collect(maps.Keys(p.neighbors)), StrangersOneIn: p.oneIn,
	}
}
