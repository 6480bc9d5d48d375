package cooperation_test

import (
	"testing"
	"time"

	"meshd/internal/proto/output"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

func pair(t *testing.T) (m *pt.Mesh, a, b *pt.Node) {
	m = pt.NewMesh(t)
	a, b = m.Node("a", pt.Cooperation), m.Node("b", pt.Cooperation)
	m.Join(a, b)
	return m, a, b
}

func TestDebtorIsRefusedAndToldOnlyUnderEnforcement(t *testing.T) {
	for _, enforce := range []bool{false, true} {
		m, a, b := pair(t)
		a.Service.Configure(trust.CommunitySettings{Enforce: enforce, CreditLimit: 100})
		a.Service.Forwarded(a.LinkTo(b), nil, 1000)
		m.Run(2 * time.Second)

		pt.Equal(t, "grudge", a.Service.Membership(b.ID).Grudge, trust.InDebt)
		pt.Equal(t, "served", a.Service.Serves(a.LinkTo(b)), !enforce)
		_, refuses := b.Service.Treatment(a.ID)
		pt.Equal(t, "the debtor knows that it is refused", refuses, enforce)
	}
}

func TestServiceInReturnKeepsANeighbourInCredit(t *testing.T) {
	m, a, b := pair(t)
	a.Service.Configure(trust.CommunitySettings{Enforce: true, CreditLimit: 100})
	a.Service.Forwarded(a.LinkTo(b), nil, 1000)
	a.Service.Forwarded(nil, a.LinkTo(b), 950)
	m.Run(2 * time.Second)
	pt.Equal(t, "served", a.Service.Serves(a.LinkTo(b)), true)
}

func TestLeafServesNobodyAndBlamesNobody(t *testing.T) {
	_, a, b := pair(t)
	a.Self.SetLeaf(true)
	pt.Equal(t, "served", a.Service.Serves(a.LinkTo(b)), false)
	pt.Equal(t, "refusals counted", a.Dropped(output.NotRelaying), 1)
	pt.Equal(t, "foe", a.Service.Foe(b.ID), false)
}

func TestOnlyANewerSelfStateChangesTheTreatment(t *testing.T) {
	_, a, b := pair(t)
	b.Tell(a, &wire.SelfState{Serial: 50, Relieved: []wire.NodeID{a.ID}})
	b.Tell(a, &wire.SelfState{Serial: 49})
	busy, _ := a.Service.Treatment(b.ID)
	pt.Equal(t, "busy after an older state", busy, true)

	b.Tell(a, &wire.SelfState{Serial: 51})
	busy, _ = a.Service.Treatment(b.ID)
	pt.Equal(t, "busy after a newer state", busy, false)
	pt.Equal(t, "changes reported", a.TreatmentChanges, 2)
}
