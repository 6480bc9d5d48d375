package strategies

import (
	"fmt"
	"strings"
	"testing"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/wire"
)

func lettered(letters string) []lab.Link {
	var nodes []int
	for _, letter := range letters {
		nodes = append(nodes, int(letter-'A'))
	}
	return lab.Path(nodes...)
}

// awaitLoop waits for the managers, the two paths and the disjointness of A's split path to a node.
func (m mesh) awaitLoop(to int, want string) {
	m.t.Helper()
	letters := map[wire.NodeID]rune{}
	for _, node := range m.Nodes() {
		letters[m.id(node.ID)] = rune('A' + node.ID)
	}
	spell := func(peers []control.Peer) (word string) {
		for _, p := range peers {
			word += string(letters[p.ID])
		}
		return word
	}
	last := ""
	// A segment whose search came too early looks again after 15 s, and then after 30 more.
	labtest.Await(m.t, 2*patience, "the split path "+want, func() bool {
		if s := m.route(to, "default").Split; s != nil {
			if got := fmt.Sprint(spell(s.Managers), " ", spell(s.Forward), " ", spell(s.Return), " ", s.Disjoint); got != last {
				last = got
				m.t.Log(got)
			}
		}
		return last == want
	})
}

// The paper's figure 2, and its two repairs. The ways round a segment are
// equally long, so the return paths come into range only once the forward path
// is found, and the spares Q and R only after that.
func TestThePapersSplitPathIsBuiltAndRepaired(t *testing.T) {
	forward, back, spares := lettered("ABCDEFGHIJ"), lettered("JPOGNMDLKA"), append(lettered("EQF"), lettered("NRM")...)
	m := newMesh(t, forward, back, spares)
	setLinks := func(set func(a, b int) error, links []lab.Link) {
		for _, l := range links {
			must(t, set(l.A, l.B))
		}
	}
	setLinks(m.Cut, back)
	setLinks(m.Cut, spares)
	m.start(0, "", "strategy=split", "split.interval=3")
	m.startRest()
	m.awaitLinks(forward)
	there := m.flow(0, 9, lab.FlowOptions{})
	m.awaitDelivery(there)
	setLinks(m.Reconnect, back)
	home := m.flow(9, 0, lab.FlowOptions{})
	m.awaitLoop(9, "ADGJ ABCDEFGHIJ JPOGNMDLKA true")
	setLinks(m.Reconnect, spares)
	m.awaitLinks(spares)
	floods := m.count(0, "floods")

	must(t, m.Cut('E'-'A', 'F'-'A'))
	m.awaitLoop(9, "ADGJ ABCDEQFGHIJ JPOGNMDLKA true")
	must(t, m.Cut('N'-'A', 'M'-'A'))
	m.awaitLoop(9, "ADGJ ABCDEQFGHIJ JPOGNRMDLKA true")
	m.awaitDelivery(there)
	m.awaitDelivery(home)
	if m.count(0, "floods") != floods || m.count('D'-'A', "split_forward_repairs") == 0 || m.count('G'-'A', "split_return_repairs") == 0 {
		t.Error("the repairs were not the managers' alone")
	}
	if text := m.command(0, "routes"); !strings.Contains(text, "the two paths are disjoint") || !strings.Contains(text, "managers A (") {
		t.Errorf("the routes are:\n%s", text)
	}
}

func TestSplitCarriesTCPOnAChain(t *testing.T) {
	m := newMesh(t, lab.Line(5))
	m.start(0, "", "strategy=split", "split.interval=2")
	m.startRest()
	m.awaitLinks(lab.Line(5))
	m.transfer(0, 4)
	m.transfer(4, 0)
	m.awaitLoop(4, "ACE ABCDE EDCBA false")
	for node := range 5 {
		if n := m.count(node, "floods"); n > 15 {
			t.Errorf("node %d began %d floods", node, n)
		}
	}
}
