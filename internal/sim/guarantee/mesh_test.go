package guarantee

import (
	"flag"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategy"
	"meshd/internal/sim"
	"meshd/internal/sim/byzantine"
	"meshd/internal/trust"
)

var (
	strategyName = flag.String("strategy", "", "every node's default strategy, if not meshd's own default")
	timeline     = flag.Int("timeline", 40, "how many lines of its timeline a failure prints")
)

// medium is a named kind of air.
type medium struct {
	name string
	sim.Air
}

var media = []medium{
	{"wired-overhearing", sim.Air{}},
	{"wired-deaf", sim.Air{Deaf: true}},
	{"wifi-overhearing", sim.Air{Tries: 7, Driver: sim.Ideal, BitRate: 2_000_000}},
	{"wifi-deaf", sim.Air{Tries: 7, Driver: sim.Ideal, BitRate: 2_000_000, Deaf: true}},
}

const (
	meeting      = 3 * time.Second // from the nodes' start to the traffic's
	pollInterval = 250 * time.Millisecond
)

// mesh is a world under test. Its times count from the start of the traffic.
type mesh struct {
	*sim.World
	t             *testing.T
	relays        map[int]*byzantine.Relay
	conversations []*conversation

	events    []string
	latest    map[string]string // what was last noted on each subject
	convicted []string          // of honest nodes, by honest nodes
}

// newMesh returns nodes that have met over the links. The attackers are honest until they are given a plan.
func newMesh(t *testing.T, seed uint64, air sim.Air, links [][2]int, attackers ...int) *mesh {
	nodes := 0
	for _, l := range links {
		nodes = max(nodes, l[0]+1, l[1]+1)
	}
	m := &mesh{t: t, relays: map[int]*byzantine.Relay{}, latest: map[string]string{}}
	m.World = sim.New(nodes, sim.Config{Seed: seed, Air: air, Settings: func(_ int, s *proto.Settings) {
		if *strategyName != "" {
			s.Default.Strategy = strategy.Name(*strategyName)
		}
	}})
	for _, a := range attackers {
		m.relays[a] = byzantine.New(m.World, a, seed)
	}
	for _, l := range links {
		m.Link(l[:]...)
	}
	m.Run(meeting)
	m.After(pollInterval, m.poll)
	t.Cleanup(m.finish)
	return m
}

// along returns the links of some paths.
func along(paths ...[]int) (links [][2]int) {
	for _, path := range paths {
		for i := range len(path) - 1 {
			links = append(links, [2]int(path[i:]))
		}
	}
	return links
}

func (m *mesh) age() time.Duration { return m.Elapsed() - meeting }

// note adds to the timeline, if it has news of the subject.
func (m *mesh) note(subject, state string) (news bool) {
	if news = m.latest[subject] != state; news {
		m.latest[subject] = state
		m.events = append(m.events, fmt.Sprintf("%6.2fs %s: %s", m.age().Seconds(), subject, state))
	}
	return news
}

func (m *mesh) poll() {
	m.notePaths(source, destination)
	m.notePaths(destination, source)
	for _, h := range m.Hosts {
		if h.Interceptor == nil {
			m.noteVerdicts(h)
		}
	}
	m.After(pollInterval, m.poll)
}

// notePaths notes the paths that a node believes it is using, and the links that it blames. A made-up node is -1.
func (m *mesh) notePaths(from, to int) {
	h, state := m.Hosts[from], ""
	for _, r := range h.Node.Routes(h.Now()) {
		for _, p := range r.Paths {
			if p.Active && r.Destination.Contains(m.Hosts[to].IPv4()) {
				state += fmt.Sprint(from)
				for _, id := range p.Nodes {
					state += fmt.Sprint(" ", m.Index(id))
				}
				state += map[bool]string{true: " wrapped; ", false: " plain; "}[r.Wrapped]
			}
		}
	}
	state += "blames"
	for _, b := range h.Node.Self(h.Now()).Blames {
		state += fmt.Sprintf(" %d>%d", m.Index(b.From), m.Index(b.To))
	}
	m.note(fmt.Sprintf("%d to %d", from, to), strings.TrimSuffix(state, "blames"))
}

// noteVerdicts looks at the saved records too, since a node can convict one that is not its neighbour.
func (m *mesh) noteVerdicts(h *sim.Host) {
	if h.Count(output.Convictions) == 0 && m.age()%time.Second != 0 {
		return
	}
	var convicts []int
	for _, n := range h.Node.Neighbors(h.Now()) {
		if n.Verdict == trust.Malicious {
			convicts = append(convicts, m.Index(n.ID))
		}
	}
	for _, s := range h.Saved.Trust {
		if s.HoldDown > 0 {
			convicts = append(convicts, m.Index(s.ID))
		}
	}
	for _, c := range convicts {
		if m.note(fmt.Sprintf("%d judges %d", h.Index, c), "malicious") && c >= 0 && m.relays[c] == nil {
			m.convicted = append(m.convicted, m.events[len(m.events)-1])
		}
	}
}

func (m *mesh) wantNoHonestConvict() {
	m.t.Helper()
	for _, event := range m.convicted {
		m.t.Errorf("an honest node is convicted: %s", event)
	}
}

// finish fails the test if the routes ever looped, and explains any failure.
func (m *mesh) finish() {
	for _, loop := range m.Loops[:min(len(m.Loops), 3)] {
		m.t.Error(loop)
	}
	if !m.t.Failed() && !testing.Verbose() {
		return
	}
	var lines []string
	for i := range m.Hosts {
		if r := m.relays[i]; r != nil {
			lines = append(lines, fmt.Sprintf("attacker %d (harmed %d): %v", i, r.Harmed, r.Plan))
		}
	}
	for _, c := range m.conversations {
		lines = append(lines, c.summary())
	}
	events := m.events
	if cut := len(events) - *timeline; cut > 0 {
		events = slices.Concat(events[:*timeline/2], []string{fmt.Sprintf("        (%d more; see -timeline)", cut)}, events[*timeline/2+cut:])
	}
	m.t.Log("\n" + strings.Join(append(lines, events...), "\n"))
}

// announce puts a network behind a node, and returns an address in it. Traffic to that travels wrapped.
func (m *mesh) announce(node int) netip.Addr {
	network := []netip.Prefix{netip.MustParsePrefix("192.168.7.0/24")}
	for _, h := range m.Hosts {
		h.Reconfigure(func(s *proto.Settings) {
			if s.Accept = append(s.Accept, network...); h.Index == node {
				s.Announce = network
			}
		})
	}
	return network[0].Addr().Next()
}
