package sample_test

import (
	"math"
	"testing"

	"pgregory.net/rapid"

	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

// volumeOf returns what a tap that follows the rule counts for a packet.
func volumeOf(t *rapid.T, rule sample.Rule, packet []byte) int {
	p, ok := ip.Parse(packet[:min(len(packet), sample.SnapLength)])
	if !ok {
		t.Fatalf("cannot parse %.100x", packet)
	}
	if len(rule.IP(nil, &p)) == 0 {
		return 0
	}
	return rule.Volume(&p)
}

func TestAThinnedTCPStreamAddsUpToItsPayload(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rule := sample.Rule{Key: rapid.Uint32().Draw(t, "key"), Level: rapid.Uint8Range(1, 8).Draw(t, "level")}
		seq, pushed := rapid.Uint32().Draw(t, "first"), rapid.Bool().Draw(t, "pushed")
		flags, sent, counted := byte(flagACK), 0, 0
		if pushed { // such segments are also picked without a mark
			flags |= flagPSH
		}
		for _, size := range rapid.SliceOfN(rapid.IntRange(0, 20000), 50, 200).Draw(t, "segments") {
			counted += volumeOf(t, rule, over4.packet(ip.TCP, segment(seq+uint32(sent), flags, make([]byte, size))))
			sent += size
		}
		if spacing := 1024 << rule.Level; max(counted-sent, sent-counted) >= spacing {
			t.Fatalf("%d bytes count as %d, which is out by more than the %d between marks", sent, counted, spacing)
		}
	})
}

func TestThinnedDatagramsAddUpToAboutTheirSize(t *testing.T) {
	const packets = 2000
	rapid.Check(t, func(t *rapid.T) {
		rule := sample.Rule{Key: rapid.Uint32().Draw(t, "key"), Level: rapid.Uint8Range(0, 4).Draw(t, "level")}
		r, size := newTraffic(rapid.Uint64().Draw(t, "seed")), rapid.IntRange(8, 200).Draw(t, "size")
		sent, counted := 0, 0
		for range packets {
			packet := over6.packet(ip.UDP, datagram(r.bytes(size)))
			sent, counted = sent+len(packet), counted+volumeOf(t, rule, packet)
		}
		deviation := math.Sqrt(float64(int(1)<<rule.Level-1) / packets)
		if ratio := float64(counted) / float64(sent); math.Abs(ratio-1) > 6*deviation {
			t.Fatalf("%d bytes count as %d", sent, counted)
		}
	})
}

func TestAPacketOfAWholeBucketCountsAsItself(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rule := sample.Rule{Key: rapid.Uint32().Draw(t, "key"), Level: 6, Whole: math.MaxUint16}
		for _, packet := range [][]byte{over4.packet(ip.TCP, segment(1, flagACK, make([]byte, 1400))), over6.packet(ip.UDP, datagram(nil))} {
			if got := volumeOf(t, rule, packet); got != len(packet) {
				t.Fatalf("%d bytes count as %d", len(packet), got)
			}
		}
	})
}
