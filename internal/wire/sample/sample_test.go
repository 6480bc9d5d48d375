package sample_test

import (
	"encoding/binary"
	"math"
	"slices"
	"testing"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

// A series is packets that differ only in a counter.
type series struct {
	name      string
	etherType wire.EtherType
	payload   func(n uint32) []byte
}

func (s series) envelope(n uint32) wire.Envelope {
	return wire.Envelope{From: neighbour, To: distant, Type: s.etherType, Payload: s.payload(n)}
}

// numbered returns datagrams of one size, with the counter at an offset in their
// payload. They go over IPv6, which has no identification field to tell them apart.
func numbered(size, offset int, order binary.ByteOrder) func(uint32) []byte {
	return func(n uint32) []byte {
		payload := make([]byte, size)
		order.PutUint32(payload[offset:], n)
		return over6.packet(ip.UDP, datagram(payload))
	}
}

var counted = []series{
	{"wrapped", wire.EtherMesh, func(n uint32) []byte { return wrap(1, n, nil) }},
	{"watched", wire.EtherMesh, func(n uint32) []byte {
		return wire.AppendControl(nil, wire.KindWatched, 0, wire.AppendMessage(nil, &wire.Reply{Token: n}), 0)
	}},
	{"UDP, big-endian", wire.EtherIPv6, numbered(64, 0, binary.BigEndian)},
	{"UDP, little-endian", wire.EtherIPv6, numbered(64, 12, binary.LittleEndian)},
	{"UDP, only a counter", wire.EtherIPv6, numbered(4, 0, binary.BigEndian)},
	{"UDP, odd size", wire.EtherIPv6, numbered(7, 3, binary.BigEndian)},
	{"UDP, behind QUIC's longest connection id", wire.EtherIPv6, numbered(64, 21, binary.LittleEndian)},
	{"SCTP", wire.EtherIPv6, func(n uint32) []byte {
		return over6.packet(ip.SCTP, append(binary.BigEndian.AppendUint32(make([]byte, 16), n), make([]byte, 12)...))
	}},
	{"ping", wire.EtherIPv4, func(n uint32) []byte {
		echo := binary.BigEndian.AppendUint32([]byte{8, 0, 0, 0}, n)
		binary.BigEndian.PutUint16(echo[2:], ip.Checksum(echo))
		return over4.packet(ip.ICMP, echo)
	}},
	{"IPv4 identification", wire.EtherIPv4, func(n uint32) []byte {
		packet := over4.packet(ip.UDP, datagram(nil))
		binary.BigEndian.PutUint32(packet[ip.Header4:], n>>16) // the ports, once the field has wrapped
		binary.BigEndian.PutUint16(packet[4:], uint16(n))
		return packet
	}},
	{"TCP acknowledgements", wire.EtherIPv4, func(n uint32) []byte {
		ack := segment(1, flagACK, nil)
		binary.BigEndian.PutUint32(ack[8:], n*1448)
		return over4.packet(ip.TCP, ack)
	}},
	{"TCP marks", wire.EtherIPv4, func(n uint32) []byte { return over4.packet(ip.TCP, segment(n*1024, flagACK, []byte{0})) }},
}

// wantAbout fails if a count is more than five standard deviations from a share of the trials.
func wantAbout(t *testing.T, what string, count, trials int, share float64) {
	t.Helper()
	mean := float64(trials) * share
	if math.Abs(float64(count)-mean) > 5*math.Sqrt(mean*(1-share)) {
		t.Errorf("%s: %d of %d, want about %.0f", what, count, trials, mean)
	}
}

func forEachSeries(t *testing.T, test func(*testing.T, []wire.Envelope, traffic)) {
	for _, s := range counted {
		frames := make([]wire.Envelope, 1<<12)
		for n := range frames {
			frames[n] = s.envelope(uint32(n))
		}
		t.Run(s.name, func(t *testing.T) { test(t, frames, newTraffic(7)) })
	}
}

func pickedOf(policy sample.Policy, frames []wire.Envelope) []wire.Envelope {
	policy.Rules = nil
	return slices.DeleteFunc(slices.Clone(frames), func(e wire.Envelope) bool { return !picked(policy, e) })
}

func TestEachLevelHalvesTheSample(t *testing.T) {
	forEachSeries(t, func(t *testing.T, frames []wire.Envelope, r traffic) {
		for _, level := range []uint8{0, 1, 1, 2, 3, 4, 5, 6, 7} {
			wantAbout(t, "picked", len(pickedOf(r.policy(level), frames)), len(frames), 1/float64(int(1)<<level))
		}
	})
}

func TestKeysPickIndependently(t *testing.T) {
	forEachSeries(t, func(t *testing.T, frames []wire.Envelope, r traffic) {
		if t.Name() == "TestKeysPickIndependently/TCP_marks" {
			// Marks are picked at a fixed stride, and the key chooses the phase.
			const keys = 1000
			count := 0
			for range keys {
				count += len(pickedOf(r.policy(3), frames[:1]))
			}
			wantAbout(t, "keys that pick one mark", count, keys, 1.0/8)
			return
		}
		for range 8 {
			wantAbout(t, "picked by both", len(pickedOf(r.policy(2), pickedOf(r.policy(2), frames))), len(frames), 1.0/16)
		}
	})
}

func TestLevelsNestByRank(t *testing.T) {
	r := newTraffic(8)
	for range 2000 {
		key, packet := r.Uint32(), r.packet()
		d, err := wire.ParseData(wrap(1, r.Uint32(), nil))
		if err != nil {
			t.Fatal(err)
		}
		take := func(level uint8) []sample.Sample {
			rule := sample.Rule{Key: key, Level: level}
			return rule.Data(samplesOf(t, rule, packet), &d)
		}
		want := take(0)
		for level := range uint8(sample.MaxLevel + 1) {
			want = slices.DeleteFunc(want, func(s sample.Sample) bool { return s.Rank < level })
			if got := take(level); !slices.Equal(got, want) {
				t.Fatalf("level %d takes %v from %.100x, want %v", level, got, packet, want)
			}
		}
	}
}

func TestFlowsHaveADirection(t *testing.T) {
	flows := []wire.Flow{sample.FlowOfStream(1), sample.FlowOfStream(1 << 32)}
	for _, ends := range []pair{over4, over6} {
		flows = append(flows, sample.FlowOf(ends.src, ends.dst), sample.FlowOf(ends.dst, ends.src), sample.FlowOf(ends.src, ends.dst.Next()))
	}
	if len(slices.Compact(slices.Sorted(slices.Values(flows)))) != len(flows) {
		t.Errorf("different flows share a name: %x", flows)
	}
}

func TestUnpickedPacketAllocatesNothing(t *testing.T) {
	policy := newTraffic(9).policy(sample.MaxLevel)
	policy.Rules = nil
	for _, s := range counted {
		e := s.envelope(1)
		allocations := testing.AllocsPerRun(100, func() {
			if picked(policy, e) {
				t.Fatalf("%s: picked", s.name)
			}
		})
		if allocations != 0 {
			t.Errorf("%s: %v allocations", s.name, allocations)
		}
	}
}
