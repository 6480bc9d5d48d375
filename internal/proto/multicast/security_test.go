package multicast_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/link"
	"meshd/internal/proto/medium"
	"meshd/internal/proto/output"
	"meshd/internal/proto/trouble"
	"meshd/internal/sim"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// tapped returns a line of three in which node 2 listens, with a rogue that hears node 1 relay, and what that has heard.
func tapped(t testing.TB) (*mesh, *sim.Rogue, *[]*wire.Multicast) {
	m := newMesh(t, sim.Config{Seed: 1}, line(3), 0)
	rogue, heard := m.Rogue(wire.MAC{2, 9}, 1, 2), new([]*wire.Multicast)
	rogue.Heard = func(_ *link.Link, message wire.Message) {
		if carried, ok := message.(*wire.Multicast); ok {
			*heard = append(*heard, carried)
		}
	}
	m.join(2)
	m.wantAll(m.flow(0, 5, 10))
	return m, rogue, heard
}

func TestAForgedPacketDoesNotTakeTheGenuineOnesPlace(t *testing.T) {
	m, rogue, heard := tapped(t)
	forged := *(*heard)[len(*heard)-1]
	forged.Packet.Number++
	forged.Packet.Encode()
	rogue.Say(&forged)
	forged.Packet.Stream++
	forged.Packet.Encode()
	rogue.Say(&forged)
	m.Run(10 * time.Millisecond)
	m.wantDropped(2, output.Forged, 2)
	m.wantAll(m.flow(0, 5, 10))
}

func TestForgeriesCostFewSignatureChecks(t *testing.T) {
	m, rogue, heard := tapped(t)
	forged, before := *(*heard)[0], m.Hosts[2].Count(output.SignatureChecks)
	m.wantAll(m.measure(func() {
		for range 10 {
			for range 100 {
				forged.Packet.Number += 10
				forged.Packet.Encode()
				rogue.Say(&forged)
			}
			m.stream(0, 1, 10)
		}
	}))
	if checks := m.Hosts[2].Count(output.SignatureChecks) - before; checks > 40 {
		t.Errorf("1,000 forgeries and 10 packets cost %d checks", checks)
	}
}

func TestReplaysAreRefused(t *testing.T) {
	for name, meanwhile := range map[string]func(*mesh){
		"while the flow is open": func(m *mesh) { m.Run(3 * time.Second) },
		"after it has expired":   func(m *mesh) { m.Run(2 * time.Minute) },
		"after a later flow":     func(m *mesh) { m.Run(2 * time.Minute); m.stream(0, 1, 1) },
		"after both ends have restarted": func(m *mesh) {
			m.Hosts[0].Start()
			m.Hosts[2].Start()
			m.Run(15 * time.Second)
		},
	} {
		t.Run(name, func(t *testing.T) {
			m, rogue, heard := tapped(t)
			recording := slices.Clone(*heard)
			meanwhile(m)
			clear(m.got[2])
			for _, old := range recording {
				rogue.Say(old)
			}
			if m.Run(time.Second); len(m.got[2]) > 0 {
				t.Errorf("the listener is given %v again", m.got[2])
			}
			m.wantDropped(2, output.Replayed, 5)
		})
	}
}

func TestAnOriginCannotSendWhatTheMeshDoesNotCarry(t *testing.T) {
	m, rogue, heard := tapped(t)
	origin, signed := m.Hosts[0], (*heard)[len(*heard)-1].Packet
	for _, payload := range [][]byte{
		m.datagram(origin.IPv4(), m.Hosts[2].IPv4()),
		ip.Build(origin.IPv4(), group, 2, make([]byte, 12)), // IGMP
		m.datagram(m.Hosts[1].IPv4(), group),
	} {
		signed.Number, signed.Payload = signed.Number+1, payload
		rogue.Say(&wire.Multicast{Packet: origin.Key.SignPacket(signed)})
	}
	clear(m.got[2])
	if m.Run(time.Second); len(m.got[2]) > 0 {
		t.Errorf("the listener is given %v", m.got[2])
	}
	m.wantDropped(2, output.Malformed, 2)
	m.wantDropped(2, output.NotAccepted, 1)
}

func TestAClosedMeshNeitherServesNorHearsAnOutsider(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1, Settings: func(n int, s *proto.Settings) {
		if n != 3 {
			s.MeshKey = []byte("a secret of the first three nodes")
		}
	}}, append(line(3), edge{1, 3}), 0)
	m.Hosts[3].SetGroups(group)
	m.join(2)
	m.wantAll(m.flow(0, 10, 10))
	if o := m.flow(3, 10, 10); o.mean > 0 {
		t.Errorf("%v of the outsider's datagrams arrive", o.mean)
	}
}

func hasTrouble[T trouble.Trouble](h *sim.Host) bool {
	return slices.ContainsFunc(h.Node.Troubles(), func(t trouble.Trouble) bool { _, ok := t.(T); return ok })
}

func TestAnOriginIsRationedAndOthersGoOn(t *testing.T) {
	for _, size := range []int{50, 1000} {
		m := newMesh(t, sim.Config{Seed: 1, Air: sim.Air{Driver: sim.Pi, Tries: 7, BitRate: 6e6}}, line(4), 0)
		m.join(3)
		const seconds = 4
		var quiet []int
		for range 10 * seconds {
			m.size = size
			m.stream(0, 50, 500)
			m.size, quiet = 50, append(quiet, m.sent)
			m.sendOne(1, group)
		}
		m.Run(time.Second)
		allowed := func(packets, bytes float64) int { return int(min(packets, bytes/float64(size+ip.Header4))) }
		r := medium.Radio.Multicast
		most := allowed(seconds*r.Packets.PerSecond+float64(r.Packets.Burst), seconds*r.Bytes.PerSecond+float64(r.Bytes.Burst))
		if loud := len(m.got[3]) - len(quiet); loud > most+1 || loud < most*3/4 {
			t.Errorf("%d datagrams of %d bytes arrive; the ration is %d", loud, size, most)
		}
		if slices.ContainsFunc(quiet, func(number int) bool { return m.got[3][number] != 1 }) {
			t.Error("the quiet origin loses datagrams")
		}
		if !hasTrouble[trouble.MulticastRationed](m.Hosts[0]) || hasTrouble[trouble.MulticastRationed](m.Hosts[1]) {
			t.Error("the loud origin should be told, and no other")
		}
	}
}

func TestRelaysRationAnOriginThatDoesNot(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1, Air: sim.Air{Driver: sim.Pi}}, line(3), 0)
	rogue, origin := m.Rogue(wire.MAC{2, 9}, 1), m.Hosts[0]
	m.join(2)
	checks, burst := m.Hosts[1].Count(output.SignatureChecks), medium.Radio.Multicast.Packets.Burst
	for number := range uint32(5 * burst) {
		rogue.Say(&wire.Multicast{Packet: origin.Key.SignPacket(wire.GroupPacket{
			GroupFlow: wire.GroupFlow{Group: group, Stream: origin.Saved.Seq}, Number: number, Recent: uint8(min(number, 255)),
			Flood: true, Payload: m.datagram(origin.IPv4(), group),
		})})
	}
	m.Run(time.Second)
	if checks = m.Hosts[1].Count(output.SignatureChecks) - checks; checks > 3*burst || len(m.got[2]) > 2*burst || len(m.got[2]) < burst {
		t.Errorf("%d packets cost the relay %d checks, and %d get past it", 5*burst, checks, len(m.got[2]))
	}
}

func TestAnOriginHasABoundedNumberOfFlows(t *testing.T) {
	m := newMesh(t, sim.Config{Seed: 1}, line(2), 0)
	var groups []netip.Addr
	for g := group; len(groups) < 50; g = g.Next() {
		groups = append(groups, g)
	}
	m.join(1)
	m.Hosts[1].SetGroups(groups...)
	m.Run(5 * time.Second)
	m.wantAll(m.measure(func() {
		for _, g := range slices.Concat(groups, groups) {
			m.sendOne(0, g)
			m.Run(10 * time.Millisecond)
		}
	}))
	if flows := m.Hosts[1].Node.Self(m.Now()).MulticastFlows; flows != 32 {
		t.Errorf("the listener keeps %d flows", flows)
	}
}

// watchForPlaintext counts the frames on the air that show some bytes of a packet.
func watchForPlaintext(m *mesh, packet []byte) *int {
	readable := new(int)
	m.Trace = func(from *sim.Host, frame wire.Envelope) {
		if m.count(from, frame); bytes.Contains(frame.Payload, packet) {
			*readable++
		}
	}
	return readable
}

func TestEncryptedMulticastIsNeverReadable(t *testing.T) {
	class := func(match proto.Match) func(*proto.Settings) {
		return func(s *proto.Settings) {
			s.Classes = []proto.Class{{Name: "secret", Match: match, ForwardingPolicy: s.Default}}
			s.Classes[0].Encrypt = true
		}
	}
	node := func(s *proto.Settings) { s.Default.Encrypt = true }
	byGroup := class(proto.Match{Destinations: []netip.Prefix{netip.PrefixFrom(group, 32)}})
	for name, c := range map[string]struct {
		on       []int
		set      func(*proto.Settings)
		readable bool
	}{
		"the origin encrypts":     {on: []int{0}, set: node},
		"its class for the group": {on: []int{0}, set: byGroup},
		"its class for the port":  {on: []int{0}, set: class(proto.Match{Ports: []proto.PortRange{{First: port, Last: port}}})},
		"its class for a mark":    {on: []int{0}, set: class(proto.Match{Mark: 7})},
		"both listeners encrypt":  {on: []int{1, 3}, set: node},
		"one listener does":       {on: []int{1}, set: node, readable: true},
		"a class for other ports": {on: []int{0}, set: class(proto.Match{Ports: []proto.PortRange{{First: 22, Last: 22}}}), readable: true},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMesh(t, sim.Config{Seed: 1, Settings: func(n int, s *proto.Settings) {
				if slices.Contains(c.on, n) {
					c.set(s)
				}
			}}, line(4), 0)
			readable := watchForPlaintext(m, slices.Concat(m.Hosts[0].IPv4().AsSlice(), group.AsSlice()))
			m.size = proto.MTU - ip.Header4
			m.joinNow(1, 3)
			if m.wantAll(m.flow(0, 10, 10)); *readable > 0 != c.readable {
				t.Errorf("%d frames are readable", *readable)
			}
		})
	}
}

func TestEncryptedCopiesGoToABoundedNumberOfListeners(t *testing.T) {
	var star []edge
	for n := range 18 {
		star = append(star, edge{0, n + 1})
	}
	m := newMesh(t, sim.Config{Seed: 1, Settings: func(n int, s *proto.Settings) { s.Default.Encrypt = n == 0 }}, star, 0)
	m.joinAllBut(0)
	if served := m.flow(0, 2, 10).mean * 18; served < 15.9 || served > 16.1 || !hasTrouble[trouble.Full](m.Hosts[0]) {
		t.Errorf("%.1f listeners are served, with the troubles %v", served, m.Hosts[0].Node.Troubles())
	}
}

// lure has a rogue repeat the latest packet that it has heard, as a busy relay near the origin would.
func lure(rogue *sim.Rogue, heard []*wire.Multicast) {
	rogue.Say(&wire.Multicast{Packet: heard[len(heard)-1].Packet, Children: []wire.ShortID{{1}, {2}, {3}}})
}

func TestStrangersLureAListenerAwayOnlyOnce(t *testing.T) {
	m, rogue, heard := tapped(t)
	second := m.Rogue(wire.MAC{2, 10}, 2)
	// late counts the datagrams of a second's flow that have not arrived 50 ms after they were sent.
	late := func() (count int) {
		for range 20 {
			m.stream(0, 1, 20)
			count += 1 - m.got[2][m.sent-1]
		}
		return count
	}
	if lure(rogue, *heard); late() == 0 {
		t.Fatal("the lure has no effect, so this test shows nothing")
	}
	m.stream(0, 60, 20)
	if lure(second, *heard); late() > 0 {
		t.Error("a second stranger starves the listener again")
	}
}

// FuzzHostileNeighbour checks that a flow recovers from whatever a neighbour says once.
func FuzzHostileNeighbour(f *testing.F) {
	m, _, heard := tapped(f)
	last := (*heard)[len(*heard)-1]
	record := wire.AppendMessage(nil, last)
	child := wire.Branch{Parent: m.Hosts[1].ID().Short(), Wanted: true, Latest: 3, Missing: ^uint64(0)}
	f.Add(record)
	f.Add(wire.AppendMessage(nil, &wire.Interest{GroupFlow: last.Packet.GroupFlow, Branch: child}))
	f.Add(wire.AppendMessage(wire.AppendMessage(nil, &wire.Part{Count: 2, Bytes: record[:9]}), &wire.Part{Index: 1, Count: 2, Bytes: record[9:]}))
	f.Fuzz(func(t *testing.T, records []byte) {
		messages, err := wire.ParseMessages(records)
		if err != nil {
			return
		}
		m, rogue, _ := tapped(t)
		for _, message := range messages {
			rogue.Say(message)
		}
		m.stream(0, 40, 10)
		m.wantAll(m.flow(0, 5, 10))
	})
}
