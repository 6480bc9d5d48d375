// Package byzantine is a relay for the simulator that holds real keys and
// misbehaves by a plan. An honest core keeps its links and routes; the relay
// stands between that core and the air, changes what passes, and tags it anew.
package byzantine

import (
	"math/rand/v2"
	"time"

	"meshd/internal/identity"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// forgeryInterval paces what the relay sends unprompted, well below a flood.
const forgeryInterval = 500 * time.Millisecond

// Relay is a corrupt host. It uses the host's first radio and its one key.
type Relay struct {
	Plan Plan
	// Harmed counts the data packets that the plan's Harm was done to.
	Harmed int

	world *sim.World
	host  *sim.Host
	keys  *identity.Keyring
	rand  *rand.Rand
	start time.Time

	neighbors []*neighbor
	inquiries map[wire.Token]*wire.Inquiry
	runts     []runt
	knowledge
}

// New makes a host a relay that is honest until Corrupt is called. It has to see the
// host's links open, so it must be called before the world runs.
func New(w *sim.World, node int, seed uint64) *Relay {
	h := w.Hosts[node]
	r := &Relay{
		world: w, host: h, keys: identity.NewKeyring(h.Key, h.Settings.MeshKey), rand: rand.New(rand.NewPCG(seed, uint64(node))),
		inquiries: map[wire.Token]*wire.Inquiry{}, knowledge: newKnowledge(),
	}
	h.Interceptor = r
	r.every(forgeryInterval, r.forge)
	r.every(runtInterval, r.sendRunts)
	return r
}

// Corrupt makes the relay follow a plan, from the plan's Start on.
func (r *Relay) Corrupt(p Plan) { r.Plan, r.start = p, r.world.Now().Add(p.Start) }

func (r *Relay) active() bool { return !r.world.Now().Before(r.start) }

func (r *Relay) every(interval time.Duration, act func()) {
	r.world.After(interval, func() {
		if r.active() {
			act()
		}
		r.every(interval, act)
	})
}

// Incoming implements sim.Interceptor.
func (r *Relay) Incoming(frame wire.Envelope) wire.Envelope {
	kind, body, err := wire.Open(frame.Payload)
	switch {
	case frame.Type != wire.EtherMesh || err != nil:
	case kind == wire.KindGreeting:
		r.greeted(frame.From, body)
	case kind == wire.KindData:
		frame.Payload = r.restoreData(body)
	default:
		frame.Payload = r.receiveControl(frame.From, kind, body)
	}
	return frame
}

// Outgoing implements sim.Interceptor.
func (r *Relay) Outgoing(frame wire.Envelope) {
	kind, body, _ := wire.Open(frame.Payload)
	switch {
	case frame.Type != wire.EtherMesh || kind == wire.KindData:
		r.sendData(frame)
	case kind == wire.KindGreeting:
		r.host.Emit(frame)
	default:
		r.sendControl(frame.To, kind, body)
	}
}

// hear learns from a message on its way to the core, and undoes the relay's own lies in it.
func (r *Relay) hear(from *neighbor, m wire.Message) {
	switch m := m.(type) {
	case *wire.Inquiry:
		r.inquiries[m.Token] = m
		r.restoreProbe(&m.ProbeHeader)
	case *wire.Query:
		r.restoreProbe(&m.ProbeHeader)
	case *wire.Request:
		r.onRequest(from, m)
	case *wire.Reply:
		r.learnStatement(m.Target)
		r.restoreReply(m)
	}
}

// tamper changes a message from the core in place, and reports whether it is to be sent now. to is nil for a broadcast.
func (r *Relay) tamper(to *neighbor, m wire.Message) bool {
	if !r.active() {
		return true
	}
	if report, ok := m.(*wire.Report); ok {
		r.falsify(report)
	}
	return r.tamperWithRouting(m) && r.passEvidence(to, m)
}

func (r *Relay) madeUp() (id wire.NodeID) {
	for i := range id {
		id[i] = byte(r.rand.Uint32())
	}
	return id
}
