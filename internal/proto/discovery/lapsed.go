package discovery

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/peers"
)

// This file finds the owner of a lapsed network again. An owner that was only
// out of reach does not know that it was missed, so it has to be asked.

const (
	// quickestRecall is how often the owner is asked for while packets for its network go another way.
	quickestRecall = 4 * time.Second
	// slowestBlindRecall is the longest pause if such packets would leave by the node's own uplink, unseen.
	slowestBlindRecall = 5 * time.Minute
)

var recallRate = clock.Rate{PerSecond: 1, Burst: 4}

// lapse is a claim that has lapsed.
type lapse struct {
	claim        *peers.Claim
	since, asked time.Time
	recalls      int
	timer        *clock.Timer
}

// await starts asking for the owners of a claim that has just lapsed.
func (k *Seeker) await(c *peers.Claim) {
	k.lapses = slices.DeleteFunc(k.lapses, func(l *lapse) bool {
		over := l.claim == c || !l.claim.Lapsed()
		if over {
			l.timer.Stop()
		}
		return over
	})
	l := &lapse{claim: c, since: k.env.Clock.Now(), asked: k.env.Clock.Now()}
	l.timer = k.env.Clock.After(quickestRecall, func() { k.recall(l) })
	k.lapses = append(k.lapses, l)
}

// recall asks for one of the owners. Without traffic the pauses grow, so that an idle mesh falls quiet.
func (k *Seeker) recall(l *lapse) {
	if !l.claim.Lapsed() {
		k.lapses = slices.DeleteFunc(k.lapses, func(other *lapse) bool { return other == l })
		return
	}
	now, owners := k.env.Clock.Now(), l.claim.Claimants()
	if k.recalls.Allow(now, recallRate) && k.askForStatement(owners[l.recalls%len(owners)]) {
		l.recalls++
	}
	l.asked = now
	pause := max(now.Sub(l.since)/2, quickestRecall)
	if k.below.Self.BypassesMesh(l.claim.Prefix.Addr()) {
		pause = min(pause, slowestBlindRecall)
	}
	l.timer.Set(pause)
}

// Wanted notes a packet for an address, which hastens the search for the owner of a lapsed network that holds it.
func (k *Seeker) Wanted(addr netip.Addr) {
	for _, l := range k.lapses {
		if l.claim.Prefix.Contains(addr) {
			l.timer.Within(max(0, quickestRecall-k.env.Clock.Since(l.asked)))
		}
	}
}
