package strategies

import (
	"errors"
	"strings"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/trust"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// The free rider B is the short way from A and from F to C, and has a flow of
// its own through A to G. The long way is by D and E. H sees nothing itself, but
// is next to B and both its victims.
func TestAFreeRiderIsRefusedUntilItReforms(t *testing.T) {
	const rider, bystander = 1, 7
	links := [][]lab.Link{lab.Ring(2, 3), lab.Path(3, 5, 1), lab.Path(0, 6), lab.Path(0, 7, 5), lab.Path(7, 1)}
	m := newMesh(t, links...)
	m.startRest("cooperation.enforce=true")
	m.awaitLinks(links...)
	own := m.flow(rider, 6, lab.FlowOptions{})
	m.awaitDelivery(own)
	// With another way, on a busy machine the traffic could leave before the watchdogs have enough.
	must(t, errors.Join(m.Cut(3, 4), m.Cut(bystander, rider)))
	must(t, m.Node(rider).Misbehave(lab.Conduct{Drop: 1}))
	honest := []*lab.Flow{m.flow(0, 2, lab.FlowOptions{}), m.flow(5, 2, lab.FlowOptions{})}
	awaitRefusal := func(node int, grudge trust.Grudge) {
		m.await("a refusal, as "+string(grudge), func() bool { n := m.neighbor(node, rider); return n.Refused && n.FoeBecause == string(grudge) })
	}
	awaitRefusal(0, trust.Dropped)
	awaitRefusal(5, trust.Dropped)
	must(t, m.Reconnect(3, 4))
	for _, flow := range honest {
		m.awaitDelivery(flow)
	}
	must(t, m.Reconnect(bystander, rider))
	awaitRefusal(bystander, trust.Accused)
	if text := m.command(0, "neighbors"); !strings.Contains(text, "foe, refused: seen dropping packets") {
		t.Errorf("the neighbours are:\n%s", text)
	}
	// C has seen nothing and heard nothing, and is the rider's last way out.
	must(t, m.Cut(rider, 2))
	if share, err := own.Watch(t.Context(), time.Second); share > 0 || err != nil {
		t.Errorf("%.2f of the rider's flow arrived (%v)", share, err)
	}
	m.expectKernelToRefuse(rider, 0, 6)
	for _, flow := range honest {
		m.expectShare(flow, 0.95)
	}
	must(t, m.Node(rider).Behave())
	_, err := own.AwaitDelivery(t.Context(), time.Now(), 2*patience) // a first verdict lasts 30 s
	must(t, err)
	m.await("the bystander to serve it again", func() bool { return !m.neighbor(bystander, rider).Refused })
}

// expectKernelToRefuse sends plain packets behind the back of the foe's daemon, which knows better than to try.
func (m mesh) expectKernelToRefuse(foe, relay, beyond int) {
	m.t.Helper()
	const count, experimental = 200, 253
	before := m.look(relay).Counters.Dropped["foe"]
	packet := ip.Build(m.Node(foe).Numbered(), m.Node(beyond).Numbered(), experimental, make([]byte, 64))
	for range count {
		must(m.t, m.Node(foe).Radio().Send(wire.Envelope{To: m.Node(relay).MAC(), Type: wire.EtherIPv4, Payload: packet}))
	}
	if n := m.look(relay).Counters.Dropped["foe"] - before; n < count {
		m.t.Errorf("of %d plain packets from a foe, %d were refused", count, n)
	}
}

func TestALeafThatOnlySendsIsServed(t *testing.T) {
	m := newMesh(t, lab.Line(3))
	m.start(0, "", "cooperation.leaf=true")
	m.startRest("cooperation.enforce=true")
	m.awaitLinks(lab.Line(3))
	flow := m.flow(0, 2, lab.FlowOptions{Rate: 500})
	m.await("the leaf to be deep in debt", func() bool { return m.neighbor(1, 0).Credits > 1000 })
	if m.expectAll(flow); m.neighbor(1, 0).Foe {
		t.Errorf("the leaf is a foe: %s", m.neighbor(1, 0).FoeBecause)
	}
}

func TestACertificateFromARunningAuthorityCounts(t *testing.T) {
	m := newMesh(t, lab.Line(3))
	m.startRest("cooperation.enforce=true")
	m.reload(1, "cooperation.credit_limit = 20")
	flow := m.flow(0, 2, lab.FlowOptions{Rate: 200})
	m.await("the debtor to be refused", func() bool { return m.neighbor(1, 0).Refused })
	if byName := m.command(2, "certify", "a.mesh.internal", "--state-dir", m.Node(2).StateDir()); !strings.Contains(byName, "at 10.77.0.1 and fd6d:") ||
		!strings.Contains(byName, m.id(0).String()) {
		t.Errorf("a certificate by name is:\n%s", byName)
	}
	out, err := m.Node(2).Run(t.Context(), labtest.Meshd(t), "certify", m.id(0).String(), "--state-dir", m.Node(2).StateDir())
	must(t, err)
	holder, relay, _ := strings.Cut(string(out), "\n\n")
	m.reload(0, holder)
	m.reload(1, "cooperation.credit_limit = 20\n"+relay)
	m.await("the certificate to count", func() bool { n := m.neighbor(1, 0); return n.Exempt && !n.Refused })
	m.awaitDelivery(flow)
}
