package port

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"meshd/internal/wire"
)

var friend, flooder, newcomer = wire.MAC{2, 0, 0, 0, 0, 1}, wire.MAC{2, 0, 0, 0, 0, 2}, wire.MAC{2, 0, 0, 0, 0, 3}

// filteredSocket plays the kernel's filter in front of a policer.
type filteredSocket struct {
	policer
	now      time.Time
	random   *rand.Rand
	filtered uint64
}

func newFilteredSocket() *filteredSocket {
	p := &filteredSocket{now: time.Unix(1, 0), random: rand.New(rand.NewPCG(1, 2))}
	p.setNeighbors([]wire.MAC{friend})
	p.review(p.now)
	return p
}

// second sends frames at a rate for a second, and returns how many got through.
func (p *filteredSocket) second(rate int, sender func(i int) wire.MAC) (passed int) {
	a := p.admission()
	for i := range rate {
		p.now = p.now.Add(time.Second / time.Duration(rate))
		mac, oneIn := sender(i), max(a.StrangersOneIn, 1)
		if slices.Contains(a.Ignored, mac) {
			oneIn = a.IgnoredOneIn
		} else if slices.Contains(a.Known, mac) {
			oneIn = 1
		}
		if p.random.Uint32N(oneIn) == 0 {
			passed++
			p.count(mac)
		} else {
			p.filtered++
		}
		if p.review(p.now) {
			a = p.admission()
		}
	}
	return passed
}

func (p *filteredSocket) expectFairCount(t *testing.T) {
	t.Helper()
	if ratio := float64(p.dropped) / float64(p.filtered); ratio < 0.9 || ratio > 1.1 {
		t.Errorf("counted %d dropped frames of %d", p.dropped, p.filtered)
	}
}

func only(mac wire.MAC) func(int) wire.MAC { return func(int) wire.MAC { return mac } }

func TestAFloodingStrangerIsIgnoredUntilItStops(t *testing.T) {
	p := newFilteredSocket()
	p.second(50_000, only(flooder))
	if passed := p.second(50_000, only(flooder)); passed > 1000 {
		t.Errorf("%d frames got through", passed)
	}
	p.expectFairCount(t)
	if passed := p.second(20, only(newcomer)); passed != 20 {
		t.Errorf("%d of a newcomer's 20 frames got through", passed)
	}
	if p.second(20, only(newcomer)); p.restricts() {
		t.Errorf("after the flood: %+v", p.admission())
	}
}

func TestManyStrangersShareOneRate(t *testing.T) {
	p := newFilteredSocket()
	fresh := func(int) wire.MAC {
		n := p.random.Uint32()
		return wire.MAC{6, 0, byte(n), byte(n >> 8), byte(n >> 16), byte(n >> 24)}
	}
	for range 2 {
		p.second(200_000, fresh)
	}
	if passed := p.second(200_000, fresh); passed < maxTotalRate/4 || passed > 2*maxTotalRate {
		t.Errorf("%d frames got through", passed)
	}
	p.expectFairCount(t)
	if len(p.heard) > maxTracked || len(p.ignored) > 0 {
		t.Errorf("%d senders are tracked, and %d ignored", len(p.heard), len(p.ignored))
	}
	if passed := p.second(50_000, only(friend)); passed != 50_000 || p.restricts() {
		t.Errorf("%d of a neighbour's frames got through, leaving %+v", passed, p.admission())
	}
}

func TestAStrangerThatBecomesANeighbourIsHeardAtOnce(t *testing.T) {
	p := newFilteredSocket()
	p.second(5000, only(flooder))
	p.setNeighbors([]wire.MAC{friend, flooder})
	if passed := p.second(5000, only(flooder)); passed != 5000 {
		t.Errorf("%d frames got through", passed)
	}
}

func TestAPolicerAllocatesNothingPerFrame(t *testing.T) {
	p, mac := newFilteredSocket(), wire.MAC{6}
	if allocs := testing.AllocsPerRun(5, func() {
		for i := range 1000 {
			mac[4], mac[5] = byte(i>>8), byte(i)
			p.count(mac)
		}
	}); allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
}
