package proto_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

var rogueMAC = wire.MAC{6, 6, 6, 6, 6, 6}

func cleanHop(to wire.NodeID) wire.Hop {
	clean := wire.Rating{Cost: wire.OneHop, Trust: wire.FullTrust}
	return wire.Hop{To: to, Out: clean, Back: clean, MTU: proto.MTU}
}

// answerAll makes a rogue answer every request at once, as if it were next to the holder of the statement.
func answerAll(r *sim.Rogue, statement func() *wire.Statement) {
	r.Heard = func(from *link.Link, m wire.Message) {
		if request, ok := m.(*wire.Request); ok && request.Origin.Ask != nil {
			s, path := statement(), request.Path.Then(cleanHop(r.Key.ID()))
			if s.Key != r.Key.Public() {
				path = path.Then(cleanHop(s.Key.ID()))
			}
			from.Deliver(&wire.Reply{Answers: request.Origin.Seq, Target: s, Path: path, Distance: wire.Distance{Seq: s.Seq, Hops: 1}, Taken: true, Renew: true})
		}
	}
}

// lastStatement returns a function that gives the last statement of a node's that was on the air.
func lastStatement(w *sim.World, node int) func() *wire.Statement {
	var last *wire.Statement
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		for _, m := range w.Messages(frame) {
			if r, ok := m.(*wire.Reply); ok && r.Target.Key.ID() == w.Hosts[node].ID() && identity.Genuine(r.Target) {
				last = r.Target
			}
		}
	}
	return func() *wire.Statement { return last }
}

func TestAForgedSequenceNumberAttractsNothing(t *testing.T) {
	w := world(t, sim.Config{}, line(4), []int{3, 4})
	genuine := lastStatement(w, 3)
	w.Flow(4, 3, sim.FlowOptions{Count: 1})
	rogue := w.Rogue(rogueMAC, 0)
	w.Run(500 * time.Millisecond)
	answerAll(rogue, func() *wire.Statement {
		forged := *genuine()
		forged.Seq += 1000
		forged.Encode()
		return &forged
	})
	wantShare(t, "beside a forger", w.Flow(0, 3, sim.FlowOptions{}).Watch(2*time.Second), 1)
	if w.Hosts[0].Dropped(output.Forged) == 0 {
		t.Error("the forgery was not counted")
	}
}

func TestAnIPv6AddressCannotBeClaimed(t *testing.T) {
	w := world(t, sim.Config{}, line(4))
	victim := w.Hosts[3].IPv6()
	rogue := w.Rogue(rogueMAC, 0)
	claim := rogue.Key.State(wire.Statement{Seq: 1, Addresses: []netip.Addr{victim}, Prefixes: []netip.Prefix{netip.PrefixFrom(victim, 128)}})
	answerAll(rogue, func() *wire.Statement { return claim })
	w.Run(500 * time.Millisecond)
	wantShare(t, "beside an impostor", w.Flow(0, 3, sim.FlowOptions{IPv6: true}).Watch(2*time.Second), 1)
}

// A relay can replay a genuine statement and lie about its path. Receipts catch that.
func TestAFalseShortcutIsFoundOut(t *testing.T) {
	w := empty(t, 5, sim.Config{})
	w.Link(line(5)...)
	genuine := lastStatement(w, 3)
	rogue := w.Rogue(rogueMAC, 0)
	w.Flow(4, 3, sim.FlowOptions{Count: 1})
	w.Run(2 * time.Second)
	answerAll(rogue, genuine)
	flow := w.Flow(0, 3, sim.FlowOptions{})
	wantShare(t, "beside a liar", flow.Watch(20*time.Second), 0.94)
	if !flow.Datagrams[0].Arrived.IsZero() {
		t.Error("the lie attracted nothing, so this test shows nothing")
	}
}

func TestReplayedFramesChangeNothing(t *testing.T) {
	w := empty(t, 3, sim.Config{})
	w.Link(line(3)...)
	var recorded []wire.Envelope
	w.Trace = func(from *sim.Host, frame wire.Envelope) {
		if from == w.Hosts[1] && frame.Type == wire.EtherMesh {
			recorded = append(recorded, frame)
		}
	}
	flow := w.Flow(0, 2, sim.FlowOptions{})
	w.Run(2 * time.Second)
	w.Hosts[1].Stop() // its goodbye would be worth replaying
	w.Trace = nil
	w.Hosts[1].Start()
	w.Run(time.Second)

	station := w.Station(rogueMAC, func(wire.Envelope) {})
	station.Reach(w.Hosts[0].Radio(0), 0)
	for i, frame := range recorded {
		w.After(time.Duration(i)*10*time.Millisecond, func() { station.Transmit(frame) })
	}
	wantShare(t, "during a replay of an earlier session", flow.Watch(3*time.Second), 1)

	before := w.Hosts[0].Dropped(output.Replayed)
	w.Trace = func(from *sim.Host, frame wire.Envelope) {
		if from == w.Hosts[1] && frame.Type == wire.EtherMesh {
			w.After(time.Millisecond, func() { station.Transmit(frame) })
		}
	}
	wantShare(t, "during a replay of this session", flow.Watch(3*time.Second), 1)
	if w.Hosts[0].Dropped(output.Replayed) == before {
		t.Error("the replays were not counted")
	}
}

func TestDamagedFramesAreCountedAndDropped(t *testing.T) {
	w, flow := ring(t, sim.Config{}, sim.FlowOptions{})
	station := w.Station(rogueMAC, func(wire.Envelope) {})
	station.Reach(w.Hosts[1].Radio(0), 0)
	sent := 0
	w.Trace = func(from *sim.Host, frame wire.Envelope) {
		if from == w.Hosts[2] && frame.Type == wire.EtherMesh && frame.To == w.Hosts[1].Radio(0).MAC {
			frame.Payload = slices.Clone(frame.Payload)
			frame.Payload[w.Rand().IntN(len(frame.Payload))] ^= 1 << w.Rand().IntN(8)
			sent++
			station.Transmit(frame)
		}
	}
	dropped := func() (sum int) {
		for reason := range output.Reasons {
			sum += w.Hosts[1].Dropped(reason)
		}
		return sum
	}
	before := dropped()
	wantShare(t, "among damaged copies", flow.Watch(20*time.Second), 1)
	w.Trace = nil
	w.Run(time.Millisecond)
	if got := dropped() - before; got != sent || sent == 0 {
		t.Errorf("%d damaged frames were sent, and %d drops counted", sent, got)
	}
}

func TestANodeCannotBeFramedInItsOwnName(t *testing.T) {
	w, flow := ring(t, sim.Config{}, sim.FlowOptions{})
	victim := w.Hosts[2].Radio(0).MAC
	rogue := w.Rogue(victim, 1) // it also tries to take the link over with a key of its own
	w.Trace = func(from *sim.Host, frame wire.Envelope) {
		if from == w.Hosts[1] && frame.Type == wire.EtherIPv4 {
			altered := slices.Clone(frame.Payload)
			altered[len(altered)-1]++
			rogue.Transmit(wire.Envelope{From: victim, To: w.Hosts[3].Radio(0).MAC, Type: frame.Type, Payload: altered})
		}
	}
	wantShare(t, "beside an impostor", flow.Watch(30*time.Second), 1)
	wantPath(t, flow, short...)
	wantVerdict(t, w, 1, 2, trust.Trustworthy)
}

func TestFloodsFromMadeUpIdentitiesStarveNobody(t *testing.T) {
	w := world(t, sim.Config{}, line(4), []int{1, 4})
	established := w.Flow(0, 3, sim.FlowOptions{})
	rogue := w.Rogue(rogueMAC, 1)
	w.Run(time.Second)
	const rate, period = 500, 8
	for i := range rate * period {
		w.After(time.Duration(i)*time.Second/rate, func() {
			key := w.NewKey()
			origin := key.State(wire.Statement{Seq: 1, Ask: &wire.Ask{Address: sim.Address(99)}})
			rogue.Say(&wire.Request{Origin: origin, Path: wire.Path{From: key.ID()}.Then(cleanHop(rogue.Key.ID()))})
		})
	}
	w.Run(5 * time.Second)
	wantWithin(t, "an honest discovery", w.Flow(4, 3, sim.FlowOptions{}).Outage(time.Minute), 100*time.Millisecond)
	wantShare(t, "of an established flow", established.Watch(2*time.Second), 1)
	if checks := w.Hosts[3].Count(output.SignatureChecks); checks > rate*period/5 {
		t.Errorf("%d of %d requests got three hops far", checks, rate*period)
	}
}

func TestOneOriginsFloodsAreLimited(t *testing.T) {
	w := world(t, sim.Config{}, line(2))
	rogue := w.Rogue(rogueMAC, 0)
	w.Run(time.Second)
	for i := range 1000 {
		w.After(time.Duration(i)*10*time.Millisecond, func() {
			rogue.Say(&wire.Request{Origin: rogue.Key.State(wire.Statement{Seq: wire.SeqNo(1 + i)}), Path: wire.Path{From: rogue.Key.ID()}})
		})
	}
	w.Run(10 * time.Second)
	if got := w.Hosts[1].Count(output.SignatureChecks); got > 350 || got == 0 {
		t.Errorf("%d of one node's 1000 floods in 10 s were passed on", got)
	}
}

func TestASourceRouteThatLoopsOrIsTooLongIsDropped(t *testing.T) {
	w := world(t, sim.Config{}, line(2))
	rogue := w.Rogue(rogueMAC, 0)
	w.Run(time.Second)
	start := wire.Path{From: rogue.Key.ID()}.Then(cleanHop(w.Hosts[0].ID()), cleanHop(w.Hosts[1].ID()))
	endless := start
	for range wire.MaxHops {
		endless = endless.Then(cleanHop(w.NewKey().ID()))
	}
	for _, path := range []wire.Path{start.Then(start.Hops...), endless} {
		frame := append(wire.AppendData(nil, &wire.Data{Origin: path.From, Target: path.End()}, &path), make([]byte, wire.SealSize)...)
		rogue.Transmit(wire.Envelope{From: rogueMAC, To: w.Hosts[0].Radio(0).MAC, Type: wire.EtherMesh, Payload: frame})
	}
	w.Run(time.Second)
	if dropped, relayed := w.Hosts[0].Dropped(output.BadRoute), w.Hosts[0].Count(output.WrappedRelayed); dropped != 2 || relayed != 0 {
		t.Errorf("of two bad source routes, %d were dropped and %d followed", dropped, relayed)
	}
}
