package rating_test

import (
	"testing"
	"time"

	pt "meshd/internal/proto/prototest"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

func pair(t *testing.T) (m *pt.Mesh, a, b *pt.Node) {
	m = pt.NewMesh(t)
	a, b = m.Node("a", pt.Rating), m.Node("b", pt.Rating)
	m.Join(a, b)
	return m, a, b
}

func TestLatecomerIsOnProbationForAWhileAndIsTold(t *testing.T) {
	m, a, founder := pair(t)
	late := m.Node("late", pt.Rating)
	m.Join(a, late)
	pt.Equal(t, "the founder's probation", a.Rater.Rate(a.LinkTo(founder)).Probation, false)
	degraded := a.Rater.Degraded()
	pt.Equal(t, "degraded ratings", len(degraded), 1)
	pt.Equal(t, "probation, as the latecomer reads it", late.Rater.HopFrom(late.LinkTo(a), degraded).Out.Probation, true)
	pt.Equal(t, "probation, as the founder reads it", founder.Rater.HopFrom(founder.LinkTo(a), degraded).Out.Probation, false)

	m.Run(time.Minute)
	pt.Equal(t, "degraded ratings a minute later", len(a.Rater.Degraded()), 0)
}

func TestDropsLowerTheRating(t *testing.T) {
	m, a, b := pair(t)
	pt.Equal(t, "trust at first", a.Rater.Rate(a.LinkTo(b)).Trust, wire.FullTrust)
	for range 50 {
		a.Trust.Observe(m.Clock.Now(), b.ID, trust.Data, true, 0.01)
	}
	pt.Equal(t, "distrusted", a.Rater.Rate(a.LinkTo(b)).Trust < pt.RequiredTrust.Percent(), true)
}

func TestOnlyUnexcusedBlameLowersAReputation(t *testing.T) {
	for excused, want := range map[bool]wire.Percent{false: 50, true: wire.FullTrust} {
		m, a, b := pair(t)
		a.Trust.Blame(m.Clock.Now(), trust.Blame{From: b.ID, To: pt.ID("c"), Delivery: 0.5, Excused: excused})
		pt.Equal(t, "reputation", a.Rater.Reputation(a.LinkTo(b)), want)
		pt.Equal(t, "a path over the link is trusted", a.Rater.Renew().Trusted(pt.Path("a", "b", "c")), false)
	}
}

func TestRumoursAreHeardOnlyOnARadio(t *testing.T) {
	_, a, b := pair(t)
	accused, l := pt.ID("accused"), a.LinkTo(b)
	hello := &wire.Hello{Neighbors: []wire.HeardFrom{{ID: accused.Short()}}, Opinions: []wire.Opinion{{Trust: 10}}}
	a.Rater.Hear(l, hello)
	pt.Equal(t, "rumoured on a cable", a.Rater.Rumoured(accused), false)

	l.Neighborhood().Wireless = true
	a.Rater.Hear(l, hello)
	pt.Equal(t, "rumoured on a radio", a.Rater.Rumoured(accused), true)
}
