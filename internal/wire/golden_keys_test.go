package wire_test

import (
	"bytes"
	"encoding/binary"
	"testing"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// auditor knows every node's key, and checks frames by the rules that made the golden ones.
type auditor struct {
	members   map[wire.NodeID]member
	stations  map[wire.MAC]wire.NodeID
	nonces    map[[2]wire.MAC]wire.Nonce // by sender and receiver
	inquiries map[wire.Token]*wire.Inquiry
	right     map[string]bool // for each purpose seen, whether every frame agreed
}

func (a *auditor) note(purpose string, ok bool) {
	before, seen := a.right[purpose]
	a.right[purpose] = ok && (before || !seen)
}

func (a *auditor) frame(from *sim.Host, e wire.Envelope) {
	if e.Type != wire.EtherMesh {
		return
	}
	a.stations[e.From] = from.ID()
	switch r := sure(read(e.Payload)); r.Kind {
	case wire.KindGreeting:
		a.nonces[[2]wire.MAC{e.From, e.To}] = r.Greeting.Nonce
	case wire.KindData:
		if _, encrypted := r.Data.Encrypted(); !encrypted { // package session checks its keys against the golden frames itself
			a.note("data", bytes.Equal(r.Data.Seal, a.members[r.Data.Origin].seal(a.members[r.Data.Target], &r.Data)))
		}
	case wire.KindUnicast, wire.KindWatched:
		sender := member{a.members[from.ID()].Keyring, e.From, a.nonces[[2]wire.MAC{e.From, e.To}]}
		receiver := member{a.members[a.stations[e.To]].Keyring, e.To, a.nonces[[2]wire.MAC{e.To, e.From}]}
		a.note("link", bytes.Equal(e.Payload, sender.tagFrame(bytes.Clone(e.Payload[:len(e.Payload)-wire.TagSize]), receiver)))
		for _, m := range r.Messages {
			a.message(m)
		}
	}
}

func (a *auditor) message(m wire.Message) {
	last := func(r wire.Route) member { return a.members[r[len(r)-1]] }
	switch m := m.(type) {
	case *wire.Query:
		_, err := a.members[m.Asker.ID()].derive(a.members[m.Target], "meshd query", m.Asker[:]).AEAD().Open(nil, m.Token[:], m.Sealed, nil)
		a.note("query", err == nil)
	case *wire.Receipt:
		a.note("receipt", m.Tag == last(m.Route).tag(a.members[m.Route[0]], "meshd receipt", m.Covered()))
	case *wire.Inquiry:
		a.inquiries[m.Token] = m
	case *wire.Report:
		inquiry := a.inquiries[m.Token]
		for i, t := range m.Chain {
			a.note("testimony", t.Tag == a.members[inquiry.Asker.ID()].tag(a.members[t.Witness.ID()], "meshd testimony", m.Covered(inquiry.Question, i)))
		}
	case *wire.Reply:
		for _, q := range m.Quotes {
			a.note("quote", q.Tag == a.members[q.Relay.ID()].tag(a.members[m.Path.From], "meshd quote", m.Covered(q.Weight)))
		}
	case *wire.Signal:
		a.note("signal", m.Tag == a.members[m.Sender.ID()].tag(last(m.Route), "meshd signal", m.Covered()))
	}
}

// The core derives its keys outside this package, where the golden frames alone would not notice a change.
func TestTheCoreUsesTheKeysOfTheGoldenFrames(t *testing.T) {
	strategies := []strategy.Name{strategies.Priced, strategies.Trusted, strategies.Trusted, strategies.Trusted, strategies.Split}
	config := sim.Config{Settings: func(node int, s *proto.Settings) { s.Default.Strategy = strategies[node] }}
	config.Deaf = true
	w := sim.New(len(strategies), config)
	a := auditor{map[wire.NodeID]member{}, map[wire.MAC]wire.NodeID{}, map[[2]wire.MAC]wire.Nonce{}, map[wire.Token]*wire.Inquiry{}, map[string]bool{}}
	for _, h := range w.Hosts {
		a.members[h.ID()] = member{Keyring: identity.NewKeyring(h.Key, nil)}
	}
	w.Trace = a.frame
	w.Link(0, 1, 2, 3, 4)
	w.Run(time.Second)
	w.Flow(0, 3, sim.FlowOptions{})
	w.Flow(4, 1, sim.FlowOptions{})
	w.Run(2 * time.Second)
	w.Hosts[2].Conduct.Drop = 1
	w.Run(2 * time.Second)
	for _, purpose := range []string{"link", "data", "query", "receipt", "testimony", "quote", "signal"} {
		if right, seen := a.right[purpose]; !right {
			t.Errorf("meshd %s: seen: %v; agrees with the golden frames: %v", purpose, seen, right)
		}
	}
}

func (m member) seal(to member, d *wire.Data) []byte {
	aead := m.derive(to, "meshd data", d.Origin[:], binary.BigEndian.AppendUint64(nil, uint64(d.Stream))).AEAD()
	return aead.Seal(nil, binary.BigEndian.AppendUint32(make([]byte, 8), d.Number), nil, d.Content)
}
