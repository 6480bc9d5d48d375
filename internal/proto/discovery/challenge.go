package discovery

import (
	"log/slog"
	"maps"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
	"time"
)

const (
	challengeFloods = 3
	challengeWait   = 500 * time.Millisecond
	challengePause  = 5 * time.Second
)

// Challenge asks a claim's owner for a fresh statement, if it has a rival, and
// hands the claim on if none comes.
func (k *Seeker) Challenge(c *peers.Claim) {
	if !c.Contested() || c.DefaultRoute() || k.env.Clock.Since(k.challenged[c]) < challengePause {
		return
	}
	owner, began := c.Owner(), k.env.Clock.Now()
	maps.DeleteFunc(k.challenged, func(_ *peers.Claim, at time.Time) bool { return began.Sub(at) >= challengePause })
	k.challenged[c] = began
	var round func(left int)
	round = func(left int) {
		switch {
		case !c.Contested() || c.Owner() != owner || !owner.Renewed.Before(began):
		case left > 0:
			if k.below.Floods.Originate(&wire.Ask{Node: owner.ID, Direct: true}, owner.Statement.Seq) != nil {
				left--
			}
			k.env.Clock.After(challengeWait, func() { round(left) })
		default:
			k.below.Peers.Withdraw(c, owner)
			delete(k.challenged, c)
			k.env.Out.Log(slog.LevelInfo, "an address has a new owner, since the old one no longer answers",
				slog.String("prefix", c.Prefix.String()), output.Node("old", owner.ID), output.Node("new", c.Owner().ID))
			k.below.Routes.Learnt(k.below.Routes.To(c.Owner()))
		}
	}
	round(challengeFloods)
}
