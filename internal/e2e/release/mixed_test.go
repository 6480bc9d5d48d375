package release

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"meshd/internal/lab"
)

func TestAMixedMeshCarriesEveryStrategy(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		for _, strategy := range strategies {
			for name, closed := range map[string]bool{"open": false, "closed": true} {
				eachWay(t, strategy+"/"+name+"/source", released, today, func(t *testing.T, own, other version) {
					carry(t, strategy, closed, own, other)
				})
			}
		}
	})
}

// carry sends from the head of a chain to a node of the source's own version,
// through relays of the other, and then to a node of the other version, through
// relays of both. Under split, node 2 manages a segment of each path.
func carry(t *testing.T, strategy string, closed bool, own, other version) {
	chain := []version{own, other, other, own, other}
	m := newMesh(t, lab.Config{Links: lab.Line(len(chain))})
	config := ""
	if closed {
		file := filepath.Join(m.Dir(), "mesh.key")
		must(t, os.WriteFile(file, []byte("a secret that both versions know\n"), 0o600))
		config = fmt.Sprintf("mesh_key_file = %q\n", file)
	}
	m.start(0, own, config+fmt.Sprintf("strategy = %q\nsplit.interval = 2\n", strategy))
	for node := 1; node < len(chain); node++ {
		m.start(node, chain[node], config)
	}
	m.awaitLinks()

	for _, destination := range []int{3, 4} {
		m.transfer(0, destination)
		addresses := m.addresses(destination)
		m.await(fmt.Sprintf("%s routes to %v", strategy, addresses), func() bool {
			routes := m.routes(0)
			return slices.Contains(routes, route{addresses[0].String(), strategy}) && slices.Contains(routes, route{addresses[1].String(), strategy})
		})
	}
	if got := m.status(0).Closed; got != closed {
		t.Errorf("the source says that closed is %v", got)
	}
	for node := range chain {
		isRelay := node > 0 && node < len(chain)-1
		if isRelay && strategy != "trusted" && m.metric(node, "meshd_wrapped_frames_relayed_total") == 0 {
			t.Errorf("node %d relayed no wrapped frame", node)
		}
		if n := m.metric(node, "meshd_convictions_total"); n > 0 {
			t.Errorf("node %d convicted an honest neighbour %v times", node, n)
		}
		if n := m.metric(node, `meshd_dropped_packets_total{reason="malformed"}`); n > 0 {
			t.Errorf("node %d could not parse %v frames", node, n)
		}
	}
}

func TestAMixedMeshRoutesRoundABlackHole(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		eachWay(t, "trusted/overheard/source", released, today, func(t *testing.T, own, other version) {
			avoidBlackHole(t, "trusted", false, own, other)
		})
		// Without overhearing, the source has only what the other version tells it.
		for _, strategy := range strategies {
			eachWay(t, strategy+"/deaf/source", released, today, func(t *testing.T, own, other version) {
				avoidBlackHole(t, strategy, true, own, other)
			})
		}
	})
}

// avoidBlackHole has the ways 0-1-2-3 and 0-4-5-3. The versions alternate along
// both, so the destination and the hole's witness are not the source's version.
func avoidBlackHole(t *testing.T, strategy string, deaf bool, own, other version) {
	m := newMesh(t, lab.Config{Links: lab.Ring(3, 3), Deaf: deaf})
	m.start(0, own, fmt.Sprintf("strategy = %q", strategy))
	for node, v := range map[int]version{1: other, 2: own, 3: other, 4: other, 5: own} {
		m.start(node, v, "")
	}
	m.awaitLinks()
	flow := m.flow(3, lab.FlowOptions{Rate: 100, Size: 200})
	must(t, flow.AwaitSteady(t.Context(), time.Second/2, patience))

	// The flow may be on either way, and may move. So the two relays take turns
	// as the hole, until one of them has dropped some of it.
	hole, spare := m.Node(2), m.Node(5)
	m.await("the flow to fall into a hole", func() bool {
		if dropped(t, hole) > 0 {
			return true
		}
		must(t, hole.Behave())
		hole, spare = spare, hole
		must(t, hole.Misbehave(lab.Conduct{Drop: 1}))
		return false
	})
	must(t, flow.AwaitSteady(t.Context(), time.Second, patience))
}

// dropped returns how many frames a node's misbehaviour has kept off the air.
func dropped(t *testing.T, node *lab.Node) uint64 {
	t.Helper()
	sent, err := node.Sent()
	must(t, err)
	return sent.Dropped.Frames
}

func TestAReleasedRelayWithAnotherPrefixIsNamedAndCarriesTraffic(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		m := newMesh(t, lab.Config{Links: lab.Line(3)})
		m.start(0, today, "")
		m.start(2, today, "")
		_, err := m.Node(1).StartDaemon(lab.DaemonOptions{Binary: released.binary, Set: []string{"ipv4_prefix=10.88.0.0/16", "addresses=10.88.0.2"}})
		must(t, err)
		for _, node := range []int{0, 2} {
			m.await("the warning", func() bool {
				return strings.Contains(string(m.ask(node, "status")), "10.88.0.2, outside this node's ipv4_prefix")
			})
		}
		m.transfer(2, 0)
		if n := m.metric(2, "meshd_convictions_total") + m.metric(2, "meshd_failed_paths_total"); n > 0 {
			t.Errorf("the relay was convicted, or its path failed, %v times", n)
		}
	})
}
