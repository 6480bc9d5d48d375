package sample_test

import (
	"slices"
	"testing"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

var whole = sample.Rule{Key: 0xfeed}

// recognised reports whether what was seen accounts for every sample that was
// sent. The ranks must agree too, or some level would pick only one of the two.
func recognised(sent, seen []sample.Sample) bool {
	return !slices.ContainsFunc(sent, func(s sample.Sample) bool {
		return !slices.ContainsFunc(seen, func(o sample.Sample) bool { return s.Digest.Matches(o.Digest) && s.Rank == o.Rank })
	})
}

func wantRecognised(t *testing.T, sent, seen []byte, want bool) {
	t.Helper()
	samples := samplesOf(t, whole, sent)
	if len(samples) == 0 {
		t.Fatalf("%.100x has no sample", sent)
	}
	if recognised(samples, samplesOf(t, whole, seen)) != want {
		t.Fatalf("recognised is not %t:\nsent %.100x\nseen %.100x", want, sent, seen)
	}
}

// A specimen is a packet, and where its transport has what.
type specimen struct {
	packet   []byte
	start    int    // of the transport
	checksum [2]int // the part of it that a device may fill in
	body     int    // from here on, every other byte counts
}

func specimens(r traffic) (all []specimen) {
	for _, ends := range []pair{over4, over6} {
		for _, size := range []int{0, 1, 2, 3, 4, 9, 16, 23, 24, 25, 100, 1400} {
			add := func(protocol ip.Protocol, transport []byte, checksum [2]int, body int) {
				packet := ends.packet(protocol, transport)
				all = append(all, specimen{packet, len(packet) - len(transport), checksum, body})
			}
			add(ip.UDP, datagram(r.bytes(size)), [2]int{6, 8}, 0)
			add(ip.SCTP, r.bytes(12+size), [2]int{8, 12}, 0)
			add(ip.ICMP, r.bytes(8+size), [2]int{}, 0)
			add(ip.TCP, segment(r.Uint32(), flagACK|flagPSH, r.bytes(size)), [2]int{16, 18}, 32)
		}
	}
	return all
}

func TestDigestSurvivesHonestForwarding(t *testing.T) {
	r := newTraffic(10)
	for _, s := range specimens(r) {
		seen := slices.Clone(s.packet)
		if s.start == ip.Header4 {
			seen[1] |= 3 // congestion experienced
			seen[8]--
			copy(seen[10:], r.bytes(2))
		} else {
			seen[1] |= 3 << 4
			seen[7]--
		}
		copy(seen[s.start+s.checksum[0]:], r.bytes(s.checksum[1]-s.checksum[0]))
		wantRecognised(t, s.packet, append(seen, r.bytes(18)...), true) // with a link's padding
	}
}

func TestDigestDoesNotSurviveAlteration(t *testing.T) {
	r := newTraffic(11)
	for _, s := range specimens(r) {
		for i := s.body; i < len(s.packet)-s.start; i++ {
			if i >= s.checksum[0] && i < s.checksum[1] {
				continue
			}
			seen := slices.Clone(s.packet)
			seen[s.start+i] ^= 1 << r.IntN(8)
			wantRecognised(t, s.packet, seen, false)
		}
	}
}

func TestWrappedDigestCoversContentAndSeal(t *testing.T) {
	take := func(frame []byte) []sample.Sample {
		d, err := wire.ParseData(frame)
		if err != nil {
			t.Fatal(err)
		}
		return whole.Data(nil, &d)
	}
	const size = 50
	frame := wrap(1, 2, make([]byte, size))
	sent := take(frame)
	if !recognised(sent, take(slices.Clone(frame))) || recognised(sent, take(wrap(1, 3, make([]byte, size)))) {
		t.Error("the digest does not tell a frame from the next")
	}
	for i := len(frame) - wire.SealSize - size; i < len(frame); i++ {
		seen := slices.Clone(frame)
		seen[i]++
		if recognised(sent, take(seen)) {
			t.Errorf("byte %d can be altered", i)
		}
	}
}

func TestFirstFragmentStandsForItsDatagram(t *testing.T) {
	r := newTraffic(12)
	for _, protocol := range []ip.Protocol{ip.UDP, ip.ICMP, ip.SCTP} {
		rigid := over4.packet(protocol, r.bytes(1400))
		packet := slices.Clone(rigid)
		packet[6] = 0 // may be fragmented
		// The smallest MTU of IPv4 leaves 48 bytes.
		for _, size := range []int{48, 552, 1256} {
			wantRecognised(t, packet, fragment(packet, 0, size), true)
			wantRecognised(t, fragment(packet, 0, size), packet, true) // put together by a firewall
			wantRecognised(t, fragment(packet, 0, 1256), fragment(packet, 0, size), true)
			wantRecognised(t, rigid, fragment(rigid, 0, size), false)
			if got := samplesOf(t, whole, fragment(packet, size, 100)); len(got) != 0 {
				t.Errorf("a trailing fragment has samples %v", got)
			}
		}
		altered := slices.Clone(packet)
		altered[1000]++
		wantRecognised(t, packet, altered, false)

		packet = over6.packet(protocol, r.bytes(3000))
		wantRecognised(t, fragment(packet, 0, 1448), fragment(packet, 0, 1232), true)
	}
}

// cut samples one write of a TCP stream as segments of up to size bytes. As
// with TSO and GRO, only the last has the flags that end the write.
func cut(t *testing.T, rule sample.Rule, ends pair, seq uint32, write []byte, last byte, size int) (samples []sample.Sample) {
	for part := range slices.Chunk(write, size) {
		flags := byte(flagACK)
		if write = write[len(part):]; len(write) == 0 {
			flags |= last
		}
		samples = append(samples, samplesOf(t, rule, ends.packet(ip.TCP, segment(seq, flags, part)))...)
		seq += uint32(len(part))
	}
	return samples
}

func TestTCPSamplesSurviveOffloads(t *testing.T) {
	r := newTraffic(13)
	for range 300 {
		rule := sample.Rule{Key: r.Uint32(), Level: uint8(r.IntN(3))}
		ends, write, last := r.pair(), r.bytes(1+r.IntN(60000)), [...]byte{0, flagPSH, flagFIN}[r.IntN(3)]
		seq := r.Uint32()
		if r.oneIn(4) {
			seq = -uint32(r.IntN(len(write))) // the sequence number wraps
		}
		sent := cut(t, rule, ends, seq, write, last, len(write))
		if marks := len(write) >> (10 + rule.Level); len(sent) < marks || len(sent) > marks+2 {
			t.Fatalf("%d bytes have %d samples at level %d", len(write), len(sent), rule.Level)
		}
		for _, size := range []int{1448, 3 * 1448, 536, 1448} {
			seen := cut(t, rule, ends, seq, write, last, size)
			if len(seen) != len(sent) || !recognised(sent, seen) {
				t.Fatalf("%d bytes from %d in segments of %d: %v became %v", len(write), seq, size, sent, seen)
			}
			sent = seen
		}
	}
}

func TestSegmentIsRecognisedByItsConnectionAndPlace(t *testing.T) {
	for _, flags := range []byte{flagACK, flagACK | flagPSH} {
		packet := over4.packet(ip.TCP, segment(1000, flags, make([]byte, 100)))
		for _, i := range []int{0, 3, 4} { // the ports, and the sequence number
			seen := slices.Clone(packet)
			seen[ip.Header4+i]++
			wantRecognised(t, packet, seen, false)
		}
	}
}
