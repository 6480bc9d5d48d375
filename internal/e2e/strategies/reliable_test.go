package strategies

import (
	"strings"
	"testing"

	"meshd/internal/lab"
)

func TestReliableCrossesFourLossyHops(t *testing.T) {
	const count = 1000
	m := newMesh(t, lab.Line(5))
	m.start(0, "", "strategy=reliable")
	m.startRest()
	m.awaitLinks(lab.Line(5))
	for _, l := range lab.Line(5) {
		must(t, m.SetLoss(l.A, l.B, 0.1))
	}
	flow := m.flow(0, 4, lab.FlowOptions{Rate: 200, Count: count})
	m.await("the last acknowledgement", func() bool {
		return len(flow.Datagrams()) == count && m.route(4, "default").Waiting == 0 && delivered(flow) >= count*995/1000
	})
	if flow.Duplicates() > 0 || m.count(0, "retransmissions") < count/10 {
		t.Errorf("%d duplicates, after %d retransmissions", flow.Duplicates(), m.count(0, "retransmissions"))
	}
	if text := m.command(0, "routes"); !strings.Contains(text, "r_cum ") || !strings.Contains(text, "reliable: ") {
		t.Errorf("the routes are:\n%s", text)
	}
}

func TestReliableLosesNothingToACut(t *testing.T) {
	m := newMesh(t, lab.Ring(3, 3))
	m.start(0, "", "strategy=reliable")
	m.startRest()
	m.awaitLinks(lab.Ring(3, 3))
	flow := m.flow(0, 3, lab.FlowOptions{Rate: 200})
	m.await("a backup", func() bool { return len(m.route(3, "default").Paths) == 2 && delivered(flow) > 50 })
	primary := m.nextHop(3, "default")
	must(t, m.Cut(primary, primary+1))
	m.awaitDelivery(flow)
	m.expectAll(flow)
	if m.nextHop(3, "default") == primary {
		t.Error("the cut path is still in use")
	}
}

func TestFullSizeTCPTravelsWrapped(t *testing.T) {
	for _, strategy := range []string{"reliable", "priced"} {
		t.Run(strategy, func(t *testing.T) {
			m := newMesh(t, lab.Line(4))
			m.start(0, "", "strategy="+strategy)
			m.startRest()
			m.awaitLinks(lab.Line(4))
			m.transfer(0, 3)
			if n := m.count(2, "wrapped_frames_relayed"); n < 2<<20/1500 {
				t.Errorf("only %d frames were wrapped", n)
			}
		})
	}
	t.Parallel()
}
