package sample_test

import (
	"encoding/binary"
	"slices"
	"testing"

	"golang.org/x/net/bpf"

	"meshd/internal/wire"
	"meshd/internal/wire/dot11"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

// A medium is a kind of tap.
type medium struct {
	name     string
	prologue []bpf.Instruction
	header   func(wire.Envelope) []byte
}

var media = []medium{
	{"Ethernet", sample.EthernetPrologue(own), func(e wire.Envelope) []byte { return slices.Concat(e.To[:], e.From[:]) }},
	{"802.11", dot11.Prologue(), func(e wire.Envelope) []byte {
		radiotap, qosData, snap := []byte{0, 0, 9, 0, 2, 0, 0, 0, 0}, []byte{0x88, 0, 0, 0}, []byte{0xaa, 0xaa, 3, 0, 0, 0}
		return slices.Concat(radiotap, qosData, e.To[:], e.From[:], make([]byte, 10), snap)
	}},
}

func (m medium) frame(e wire.Envelope) []byte {
	return append(binary.BigEndian.AppendUint16(m.header(e), uint16(e.Type)), e.Payload...)
}

// filter returns a function that reports whether the policy's filter passes a frame.
func (m medium) filter(t testing.TB, policy sample.Policy) func(wire.Envelope) bool {
	vm, err := bpf.NewVM(sample.Filter(m.prologue, policy))
	if err != nil {
		t.Fatal(err)
	}
	return func(e wire.Envelope) bool {
		kept, err := vm.Run(m.frame(e))
		if err != nil || kept != 0 && kept != sample.SnapLength {
			panic("the filter returned neither nothing nor SnapLength")
		}
		return kept != 0
	}
}

// picked reports whether the samplers take anything from a frame.
func picked(policy sample.Policy, e wire.Envelope) bool {
	ruleFor := func(flow wire.Flow) sample.Rule {
		if i := slices.IndexFunc(policy.Rules, func(r sample.Rule) bool { return r.Flow == flow }); i >= 0 {
			return policy.Rules[i]
		}
		return policy.Default
	}
	if e.Type != wire.EtherMesh {
		p, ok := ip.Parse(e.Payload)
		return ok && p.EtherType() == e.Type && (policy.Prefix4.Contains(p.Dst) || policy.Prefix6.Contains(p.Dst)) &&
			len(ruleFor(sample.FlowOf(p.Src, p.Dst)).IP(nil, &p)) > 0
	}
	kind, frame, _ := wire.Open(e.Payload)
	if kind == wire.KindWatched && len(frame) >= wire.TokenOffset+4 {
		return policy.Default.PicksToken(binary.BigEndian.Uint32(frame[wire.TokenOffset:]))
	}
	d, err := wire.ParseData(frame)
	return kind == wire.KindData && err == nil && len(ruleFor(sample.FlowOfStream(d.Stream)).Data(nil, &d)) > 0
}

// wantTwins runs made-up frames through a filter and through the samplers.
func wantTwins(t *testing.T, r traffic, policy sample.Policy, passes func(wire.Envelope) bool) {
	t.Helper()
	const frames = 2500
	taken := 0
	for range frames {
		e := r.envelope()
		want := picked(policy, e)
		if passes(e) != want {
			t.Fatalf("level %d, type %04x, %d bytes: picked is %t, but the filter disagrees on %.100x",
				policy.Default.Level, e.Type, len(e.Payload), want, e.Payload)
		}
		if want {
			taken++
		}
	}
	if taken < frames/20 || taken > frames-frames/20 {
		t.Errorf("level %d: with %d of %d frames picked, the comparison shows little", policy.Default.Level, taken, frames)
	}
}

func TestFilterPassesExactlyWhatIsSampled(t *testing.T) {
	for _, m := range media {
		t.Run(m.name, func(t *testing.T) {
			r := newTraffic(1)
			for level := range uint8(sample.MaxLevel + 1) {
				policy := r.policy(level)
				wantTwins(t, r, policy, m.filter(t, policy))
			}
		})
	}
}

// Made-up traffic is hardly ever picked at a high level, so this looks for packets that are.
func TestFilterAgreesOnRarePicks(t *testing.T) {
	policy := newTraffic(2).policy(0)
	policy.Rules = nil
	for _, kind := range counted {
		const level = 14
		n := uint32(0)
		for !picked(at(policy, level), kind.envelope(n)) {
			if n++; n == 1<<(level+6) {
				t.Fatalf("%s: nothing is picked at level %d", kind.name, level)
			}
		}
		for l := uint8(level); l <= sample.MaxLevel; l++ {
			if e := kind.envelope(n); media[0].filter(t, at(policy, l))(e) != picked(at(policy, l), e) {
				t.Errorf("%s, level %d: the filter disagrees on %.100x", kind.name, l, e.Payload)
			}
		}
	}
}

func TestWholeBucketIsSampledAtLevelZeroAndNoOtherIs(t *testing.T) {
	policy := newTraffic(7).policy(sample.MaxLevel)
	policy.Rules = nil
	for bucket := range uint8(16) {
		policy.Default.Whole = 1 << bucket
		passes, taken := media[0].filter(t, policy), 0
		for port := range 256 {
			transport := datagram(nil)
			transport[1], transport[3] = byte(port), byte(port>>3)
			e := wire.Envelope{From: neighbour, To: distant, Type: wire.EtherIPv4, Payload: over4.packet(ip.UDP, transport)}
			p, _ := ip.Parse(e.Payload)
			want := policy.Default.Bucket(&p) == bucket
			if passes(e) != want || picked(policy, e) != want {
				t.Fatalf("bucket %d, port %d: passed is %t and picked is %t, want %t", bucket, port, passes(e), picked(policy, e), want)
			}
			if want {
				taken++
			}
		}
		if taken == 0 {
			t.Errorf("no port falls in bucket %d", bucket)
		}
	}
	policy.Default.Whole = 0xffff
	if e := (wire.Envelope{From: neighbour, To: distant, Type: wire.EtherMesh, Payload: wrap(1, 1, nil)}); media[0].filter(t, policy)(e) || picked(policy, e) {
		t.Error("whole buckets apply to a wrapped packet")
	}
}

func at(policy sample.Policy, level uint8) sample.Policy {
	policy.Default.Level = level
	return policy
}

func TestEthernetTapLeavesOutOwnMeshFramesOnly(t *testing.T) {
	passes := media[0].filter(t, sample.Policy{Prefix4: newTraffic(3).policy(0).Prefix4})
	stations := []wire.MAC{own, neighbour, {6, 0, 0, 0, 0, 1}, {2, 0, 1, 0, 0, 1}}
	for _, from := range stations {
		for _, to := range stations {
			wrapped := wire.Envelope{From: from, To: to, Type: wire.EtherMesh, Payload: wrap(1, 1, nil)}
			if want := from != own && to != own; passes(wrapped) != want {
				t.Errorf("wrapped, from %v to %v: passed is not %t", from, to, want)
			}
			if !passes(wire.Envelope{From: from, To: to, Type: wire.EtherIPv4, Payload: over4.packet(ip.UDP, datagram(nil))}) {
				t.Errorf("plain, from %v to %v: not passed", from, to)
			}
		}
	}
}

func FuzzSamplers(f *testing.F) {
	r := newTraffic(4)
	for range 40 {
		e := r.envelope()
		f.Add(uint16(e.Type), e.Payload[:min(len(e.Payload), 200)], r.Uint32(), uint8(r.IntN(3)), r.whole())
	}
	base := r.policy(0)
	f.Fuzz(func(t *testing.T, etherType uint16, payload []byte, key uint32, level uint8, whole uint16) {
		policy := base
		policy.Default = sample.Rule{Key: key, Level: level % (sample.MaxLevel + 1), Whole: whole}
		e := wire.Envelope{From: neighbour, To: distant, Type: wire.EtherType(etherType), Payload: payload}
		want := picked(policy, e)
		for _, m := range media {
			// The filter does not check the shape of meshd's own frames, so it may pass a malformed one.
			if got := m.filter(t, policy)(e); got != want && (want || e.Type != wire.EtherMesh) {
				t.Fatalf("%s: passed is %t, picked is %t", m.name, got, want)
			}
		}
	})
}
