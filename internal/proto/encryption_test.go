package proto_test

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/proto/session"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/sim"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

var everyStrategy = slices.Concat(wrapping, []strategy.Name{strategies.Trusted})

func encrypting(name strategy.Name) func(int, *proto.Settings) {
	return atSource(func(s *proto.Settings) {
		s.Default.Strategy, s.Default.Encrypt, s.Default.Split.Interval = name, true, 2
	})
}

// countReadable counts the frames from now on that show a run of zeros, which is what the payload of a flow is.
func countReadable(w *sim.World) *int {
	n := new(int)
	w.Trace = func(_ *sim.Host, frame wire.Envelope) {
		kind, _, _ := wire.Open(frame.Payload)
		if (frame.Type != wire.EtherMesh || kind == wire.KindData) && bytes.Contains(frame.Payload, make([]byte, 32)) {
			*n++
		}
	}
	return n
}

func wantCount(t *testing.T, what string, got, want int) {
	t.Helper()
	if got != want {
		t.Errorf("%s: %d, want %d", what, got, want)
	}
}

// dropper is a relay that drops the data frames that it picks by what it can read of them.
type dropper struct {
	host  *sim.Host
	picks func(wire.Content) bool
}

func (dropper) Incoming(frame wire.Envelope) wire.Envelope { return frame }

func (d dropper) Outgoing(frame wire.Envelope) {
	if kind, body, _ := wire.Open(frame.Payload); frame.Type == wire.EtherMesh && kind == wire.KindData {
		data, _ := wire.ParseData(body)
		if c, _ := wire.ParseContent(data.Content); d.picks(c) {
			return
		}
	}
	d.host.Emit(frame)
}

var handshakeDroppers = map[string]func(wire.Content) bool{
	"initiations": func(c wire.Content) bool { return c.Initiation != nil },
	"responses":   func(c wire.Content) bool { return c.Response.Message != nil },
}

func TestNothingIsReadableInEitherDirectionFromTheFirstPacketOn(t *testing.T) {
	for _, name := range everyStrategy {
		t.Run(string(name), func(t *testing.T) {
			w := world(t, sim.Config{Settings: encrypting(name)}, line(6))
			readable := countReadable(w)
			there, back := w.Flow(0, 5, sim.FlowOptions{Size: 1472}), w.IdleFlow(5, 0, sim.FlowOptions{})
			there.OnArrival = back.Send
			start := w.Now()
			w.Run(3 * time.Second)
			wantShare(t, "there", there.Delivered(start, w.Now().Add(-time.Second)), 1)
			wantShare(t, "back", back.Delivered(start, w.Now().Add(-time.Second)), 1)
			wantCount(t, "readable frames", *readable, 0)
			wantCount(t, "handshakes, counted at both ends", total(w, output.Handshakes), 2)
		})
	}
}

func TestAnEncryptingNodeRelaysPlainPacketsAndSendsNone(t *testing.T) {
	w := world(t, sim.Config{Settings: func(node int, s *proto.Settings) { s.Default.Encrypt = node == 1 }}, line(4))
	others := w.Flow(0, 3, sim.FlowOptions{Size: 20})
	w.Run(time.Second)
	readable := countReadable(w)
	wantShare(t, "of its own", w.Flow(1, 3, sim.FlowOptions{}).Watch(time.Second), 1)
	wantShare(t, "of the others'", others.Watch(time.Second), 1)
	wantCount(t, "readable frames of its own", *readable, 0)
	wantCount(t, "frames that the other source wrapped", w.Hosts[0].Count(output.WrappedSent), 0)
}

func TestEncryptTakesEffectOnReloadAtBothEnds(t *testing.T) {
	w, there := ring(t, sim.Config{}, sim.FlowOptions{})
	back := w.Flow(3, 0, sim.FlowOptions{})
	for _, encrypt := range []bool{true, false, true} {
		w.Run(3 * time.Second)
		start := w.Now()
		w.Hosts[0].Reconfigure(func(s *proto.Settings) { s.Default.Encrypt = encrypt })
		w.Run(100 * time.Millisecond)
		readable := countReadable(w)
		wantShare(t, "back", back.Watch(time.Second), 1)
		wantShare(t, "there", there.Delivered(start, w.Now().Add(-time.Second/2)), 1)
		if route := w.Hosts[3].Node.Routes(w.Now())[0]; (*readable == 0) != encrypt || route.Encrypted != encrypt {
			t.Errorf("with encrypt = %v, %d frames are readable, and the peer's route is %+v", encrypt, *readable, route)
		}
	}
}

func TestAnswersToAnEncryptedClassAreEncrypted(t *testing.T) {
	w := world(t, sim.Config{Settings: atSource(func(s *proto.Settings) {
		portClass(s, "secret", 22, 0)
		s.Classes[0].Encrypt = true
	})}, line(4))
	readable := countReadable(w)
	there, back := w.Flow(0, 3, sim.FlowOptions{Port: 22}), w.IdleFlow(3, 0, sim.FlowOptions{})
	there.OnArrival = back.Send
	wantShare(t, "back", back.Watch(time.Second), 1)
	wantCount(t, "readable frames", *readable, 0)
}

func TestAnICMPErrorDoesNotQuoteAnEncryptedPacketInPlain(t *testing.T) {
	w := world(t, sim.Config{Settings: using(strategies.Reliable)}, line(4))
	readable, h := countReadable(w), w.Hosts[3]
	h.Exit = func(p ip.Packet) {
		h.Do(func(now time.Time) { h.Node.Packet(now, p.Error(h.IPv4(), ip.Unreachable)) })
	}
	flow := w.Flow(0, 3, sim.FlowOptions{Count: 5})
	w.Run(time.Second)
	wantCount(t, "errors", len(flow.Errors), 5)
	wantCount(t, "readable frames", *readable, 0)
}

func TestRekeyingLosesAndDelaysNothing(t *testing.T) {
	for _, name := range everyStrategy {
		t.Run(string(name), func(t *testing.T) {
			t.Parallel()
			w := world(t, sim.Config{Settings: encrypting(name)}, line(4))
			flows := []*sim.Flow{w.Flow(0, 3, sim.FlowOptions{Rate: 10, Size: 40}), w.Flow(3, 0, sim.FlowOptions{Rate: 10, Size: 40})}
			w.Run(5 * time.Second)
			before := w.Hosts[0].Count(output.Handshakes)
			w.Run(2*session.RekeyAfter + time.Minute)
			for _, flow := range flows {
				steady := flow.Datagrams[50 : len(flow.Datagrams)-1]
				slower := func(d sim.Datagram) bool { return d.Arrived.Sub(d.Sent) != steady[0].Arrived.Sub(steady[0].Sent) }
				if i := slices.IndexFunc(steady, slower); i >= 0 {
					t.Errorf("datagram %d is %+v, and the first %+v", i, steady[i], steady[0])
				}
			}
			wantCount(t, "rekeys", w.Hosts[0].Count(output.Handshakes)-before, 2)
		})
	}
}

func TestARelayThatDropsOnlyHandshakesIsLeftLikeABlackHole(t *testing.T) {
	for _, name := range everyStrategy {
		for what, picks := range handshakeDroppers {
			for _, deaf := range []bool{false, true} {
				t.Run(fmt.Sprint(name, "/", what, "/deaf=", deaf), func(t *testing.T) {
					w := world(t, sim.Config{Air: sim.Air{Deaf: deaf}, Settings: atSource(func(s *proto.Settings) {
						s.Default.Strategy, s.Default.Encrypt = name, true
					})}, short, long)
					w.Hosts[2].Interceptor = dropper{w.Hosts[2], picks}
					flow := w.Flow(0, 3, sim.FlowOptions{})
					start := w.Now()
					wantWithin(t, "the first packet", flow.Outage(5*time.Second), time.Second)
					w.Run(time.Second)
					wantShare(t, "from the first packet on", flow.Delivered(start, start.Add(time.Second)), 1)
				})
			}
		}
	}
}

func TestARelayThatDropsOnlyRekeysCostsNoPacket(t *testing.T) {
	for what, picks := range handshakeDroppers {
		w, flow := ring(t, sim.Config{Air: sim.Air{Deaf: true}, Settings: encrypting(strategies.Trusted)}, sim.FlowOptions{Rate: 5})
		w.Hosts[2].Interceptor = dropper{w.Hosts[2], picks}
		wantShare(t, "without "+what, flow.Watch(session.Lifetime+10*time.Second), 1)
		wantPath(t, flow, long...)
	}
}

func TestAFailedHandshakeNeverFallsBackToClearText(t *testing.T) {
	for what, picks := range handshakeDroppers {
		w := world(t, sim.Config{Settings: using(strategies.Reliable)}, line(3))
		w.Hosts[1].Interceptor = dropper{w.Hosts[1], picks}
		readable, flow := countReadable(w), w.Flow(0, 2, sim.FlowOptions{Count: 20})
		w.Run(20 * time.Second)
		wantCount(t, "readable frames without "+what, *readable, 0)
		wantCount(t, "drops", w.Hosts[0].Dropped(output.NoSession), 20)
		wantCount(t, "errors", len(flow.Errors), 20)
	}
}

func TestAnEncryptedPairHealsWithinASecondOfARestart(t *testing.T) {
	restarts := map[string]func(*sim.World, int){"restart": func(w *sim.World, n int) { w.Hosts[n].Start() }, "blank restart": startBlank}
	for _, name := range everyStrategy {
		for how, restart := range restarts {
			for _, node := range []int{0, 3} {
				t.Run(fmt.Sprint(name, "/", how, "/", node), func(t *testing.T) {
					w := world(t, sim.Config{Settings: encrypting(name)}, line(4))
					readable, flow := countReadable(w), w.Flow(0, 3, sim.FlowOptions{})
					w.Run(2010 * time.Millisecond)
					restart(w, node)
					wantWithin(t, "healing", flow.Outage(5*time.Second), time.Second)
					wantShare(t, "afterwards", flow.Watch(2*time.Second), 1)
					wantCount(t, "readable frames", *readable, 0)
				})
			}
		}
	}
}

func TestANodeThatLostItsKeyIsReachedAtItsOldAddress(t *testing.T) {
	for _, c := range []struct{ hops, node int }{{3, 0}, {3, 3}, {1, 1}} {
		w, node := world(t, sim.Config{Settings: encrypting(strategies.Trusted)}, line(c.hops+1)), c.node
		flow := w.Flow(0, c.hops, sim.FlowOptions{})
		w.Run(2010 * time.Millisecond)
		w.Hosts[node].NewKey()
		w.Hosts[node].Start()
		wantWithin(t, fmt.Sprint("healing with a new key at node ", node), flow.Outage(5*time.Second), time.Second)
	}
}
