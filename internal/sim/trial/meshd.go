package trial

import (
	"net/netip"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// mesh is meshd's cores as a run's protocol.
type mesh struct {
	world *sim.World
	sent  map[string]sim.Tally
	hosts map[wire.NodeID]*sim.Host
	// met holds who has had whom as a neighbour, and whether it ever held that one malicious.
	met map[[2]*sim.Host]bool
}

func (r *run) startMeshd(config sim.Config) (*mesh, []*sim.Radio) {
	config.Settings = func(node int, s *proto.Settings) {
		*s = r.Meshd
		s.Addresses = []netip.Addr{sim.Address(node)}
	}
	config.NoDirectory = !r.Directory
	r.world = sim.New(r.terrain.Nodes, config)
	m := &mesh{world: r.world, sent: map[string]sim.Tally{}, hosts: map[wire.NodeID]*sim.Host{}, met: map[[2]*sim.Host]bool{}}
	var stations []*sim.Radio
	for n, h := range r.world.Hosts {
		h.Conduct, h.Credulous = r.conducts[n], !r.Watch
		m.hosts[h.ID()], stations = h, append(stations, h.Radio(0))
	}
	r.world.Trace = func(_ *sim.Host, frame wire.Envelope) {
		purpose := r.world.Purpose(frame)
		m.sent[purpose] = m.sent[purpose].With(frame)
	}
	r.world.After(time.Second, m.poll)
	return m, stations
}

func (m *mesh) Open(from, to, size int) *sim.Flow {
	return m.world.IdleFlow(from, to, sim.FlowOptions{Size: size})
}

// poll reads the honest nodes' verdicts every second, which is far less than the shortest hold-down.
func (m *mesh) poll() {
	for _, h := range m.world.Hosts {
		h.Notices, h.Claims, h.Datagrams = nil, nil, nil
		if !h.Conduct.Honest() {
			continue
		}
		for _, n := range h.Node.Neighbors(h.Now()) {
			relation := [2]*sim.Host{h, m.hosts[n.ID]}
			m.met[relation] = m.met[relation] || n.Verdict == trust.Malicious
		}
	}
	m.world.After(time.Second, m.poll)
}

func (m *mesh) measure(r *Result) {
	r.sent = m.sent
	relations, blacklisted := map[bool]float64{}, map[bool]float64{}
	for relation, ever := range m.met {
		honest := relation[1].Conduct.Honest()
		if relations[honest]++; ever {
			blacklisted[honest]++
		}
	}
	r.ratio(honestBlacklisted, blacklisted[true], relations[true])
	r.ratio(attackersBlacklisted, blacklisted[false], relations[false])
	for _, h := range m.world.Hosts {
		counters := h.Counters()
		for reason, n := range counters.Dropped {
			r.count(CoreDrops, output.Reason(reason).String(), float64(n))
		}
		for event, n := range counters.Events {
			r.count(CoreEvents, output.Event(event).String(), float64(n))
		}
	}
	r.Figures[signatureChecks] = r.Breakdowns[CoreEvents][output.SignatureChecks.String()]
	r.Figures[loops] = float64(len(m.world.Loops))
}
