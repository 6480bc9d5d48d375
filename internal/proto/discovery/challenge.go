package discovery

import (
	"log/slog"
	"maps"
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
)

const (
	challengeFloods = 3
	challengeWait   = 500 * time.Millisecond
	// briskChallenge is the wait for a node's own address on a quick path, so that a reflashed node is back within a second.
	briskChallenge = 150 * time.Millisecond
	challengePause = 2500 * time.Millisecond
)

// Challenge asks a claim's owner for a fresh statement, if it has a rival, and
// hands the claim on if none comes.
func (k *Seeker) Challenge(c *peers.Claim) {
	if c.Contested() && !c.DefaultRoute() {
		k.challenge(c)
	}
}

// doubt challenges the owner of a network that a search is slow to find, if packets for it have another way.
func (k *Seeker) doubt(s *Search, c *peers.Claim) {
	if c != nil && !c.Lapsed() && k.env.Clock.Since(s.began) >= RetryStep && k.below.Peers.Enclosed(c) {
		k.challenge(c)
	}
}

func (k *Seeker) challenge(c *peers.Claim) {
	if k.env.Clock.Since(k.challenged[c]) < challengePause {
		return
	}
	owner, began := c.Owner(), k.env.Clock.Now()
	maps.DeleteFunc(k.challenged, func(_ *peers.Claim, at time.Time) bool { return began.Sub(at) >= challengePause })
	k.challenged[c] = began
	var round func(left int)
	round = func(left int) {
		moot := len(c.Claimants()) == 0 || c.Lapsed() || c.Owner() != owner
		switch {
		case moot || !owner.Renewed.Before(began):
		case left > 0:
			if k.askForStatement(owner) {
				left--
			}
			k.env.Clock.After(k.challengeWait(c), func() { round(left) })
		case c.Contested() || k.below.Peers.Enclosed(c):
			k.suspend(c)
		}
	}
	round(challengeFloods)
}

// challengeWait returns how long each flood of a challenge is given.
func (k *Seeker) challengeWait(c *peers.Claim) time.Duration {
	path := k.below.Routes.To(c.Owner()).LastPath()
	usual := path.RoundTrip() + time.Duration(len(path.Hops))*k.below.Links.ScarcestMedium().HopPatience
	if quick := len(path.Hops) > 0 && usual <= challengeFloods*briskChallenge; quick && c.Prefix.IsSingleIP() && !k.below.Floods.BusyWithOthers() {
		return briskChallenge
	}
	return challengeWait
}

// askForStatement floods a request that only a new statement answers, and reports whether it could.
func (k *Seeker) askForStatement(p *peers.Peer) bool {
	return k.below.Floods.Originate(&wire.Ask{Node: p.ID, Direct: true}, p.Statement.Seq) != nil
}

func (k *Seeker) suspend(c *peers.Claim) {
	prefix, old := slog.String("prefix", c.Prefix.String()), c.Owner().ID
	k.below.Peers.Suspend(c)
	delete(k.challenged, c)
	if c.Lapsed() {
		k.env.Out.Log(slog.LevelInfo, "a network's owner no longer answers, so a shorter prefix is used", prefix, output.Node("owner", old))
		k.await(c)
	} else {
		k.env.Out.Log(slog.LevelInfo, "an address has a new owner, since the old one no longer answers",
			prefix, output.Node("old", old), output.Node("new", c.Owner().ID))
	}
	k.below.Routes.Learnt(k.below.Routes.To(c.Owner()))
}
