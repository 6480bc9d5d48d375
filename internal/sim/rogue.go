package sim

import (
	"math/rand/v2"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

// Rogue is a station that opens links as any node does, and then says whatever
// a test makes it say. It forwards nothing.
type Rogue struct {
	*Radio
	Key *identity.Key
	// Heard, if set, is called with each message from a neighbour.
	Heard func(from *link.Link, m wire.Message)

	links *link.Table
	timer *clock.Timer
}

// Rogue adds a rogue with that MAC address, in range of the given nodes.
func (w *World) Rogue(mac wire.MAC, near ...int) *Rogue {
	r := &Rogue{Key: w.NewKey()}
	env := link.Env{
		Keys: identity.NewKeyring(r.Key, nil), Clock: clock.New(w.Now()),
		Rand: rand.New(rand.NewChaCha8(w.seed())), Out: new(output.Actions),
	}
	env.Troubles = trouble.NewBoard(env.Clock, env.Out)
	r.links = link.NewTable(env, rogueHandler{r})
	r.timer = w.clock.NewTimer(func() { r.Do(func(t *link.Table) { t.Clock.Fire() }) })
	r.Radio = w.Station(mac, func(frame wire.Envelope) {
		kind, body, err := wire.Open(frame.Payload)
		isControl := err == nil && frame.Type == wire.EtherMesh && kind != wire.KindData
		if isControl && (frame.To == mac || frame.To.IsGroup()) {
			r.Do(func(t *link.Table) { t.Receive(output.Station{Interface: r.ID, MAC: frame.From}, kind, body) })
		}
	})
	for _, n := range near {
		Join(r.Radio, w.Hosts[n].Radio(0), 0)
	}
	r.Do(func(t *link.Table) { t.AddInterface(r.Interface) })
	return r
}

// Do lets the rogue use its links.
func (r *Rogue) Do(act func(*link.Table)) {
	t := r.links
	t.Clock.Advance(r.world.Now())
	act(t)
	for _, f := range t.Out.Frames {
		r.Transmit(wire.Envelope{From: r.MAC, To: f.To.MAC, Type: f.Type, Payload: append([]byte(nil), f.Payload...)})
	}
	t.Out.Reset()
	r.timer.Within(max(t.Clock.Deadline().Sub(r.world.Now()), time.Microsecond))
}

// Say broadcasts a message to the rogue's neighbours.
func (r *Rogue) Say(m wire.Message) { r.Do(func(t *link.Table) { t.Broadcast(m) }) }

type rogueHandler struct{ *Rogue }

func (rogueHandler) LinkUp(*link.Link)                                      {}
func (rogueHandler) LinkChanged(*link.Link)                                 {}
func (rogueHandler) LinkDown(*link.Link)                                    {}
func (rogueHandler) Reputation(*link.Link) wire.Percent                     { return wire.FullTrust }
func (rogueHandler) Introduce(*link.Neighborhood, *wire.Hello) wire.Message { return nil }
func (rogueHandler) Cloned(output.Station)                                  {}

func (h rogueHandler) Message(from *link.Link, m wire.Message) {
	if h.Heard != nil {
		h.Heard(from, m)
	}
}
