package ip_test

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"meshd/internal/wire/ip"
)

const ack, push, fin = 0x10, 0x08, 0x01

// tcp is a segment with a timestamp option.
type tcp struct {
	src, dst     netip.Addr
	port, window uint16
	seq, ack     uint32
	flags, stamp byte
	payload      []byte
}

func (s tcp) pseudoHeader(length int) []byte {
	return slices.Concat(s.src.AsSlice(), s.dst.AsSlice(), []byte{0, byte(ip.TCP), byte(length >> 8), byte(length)})
}

func (s tcp) packet() []byte {
	be := binary.BigEndian
	b := be.AppendUint32(be.AppendUint32(be.AppendUint16([]byte{0, 80}, s.port), s.seq), s.ack)
	b = be.AppendUint16(append(b, 8<<4, s.flags), s.window)
	b = append(append(b, 0, 0, 0, 0, 1, 1, 8, 10, 0, 0, 0, s.stamp, 0, 0, 0, 0), s.payload...)
	be.PutUint16(b[ip.TCPChecksum:], ip.Checksum(s.pseudoHeader(len(b)), b))
	return ip.Build(s.src, s.dst, ip.TCP, b)
}

// cut returns the segments of a stream, with PSH on the last.
func (s tcp) cut(size int) (segments []tcp) {
	part := s
	for part.payload = range slices.Chunk(s.payload, size) {
		part.flags = ack
		segments = append(segments, part)
		part.seq += uint32(len(part.payload))
	}
	segments[len(segments)-1].flags = ack | push
	return segments
}

func packetsOf(segments []tcp) (packets [][]byte) {
	for _, s := range segments {
		packets = append(packets, s.packet())
	}
	return packets
}

// joined does what the kernel does with a run: it finishes the checksum.
func joined(run ip.Run) []byte {
	whole := slices.Clone(run.Header)
	for _, packet := range run.Packets {
		whole = append(whole, packet[len(run.Header):]...)
	}
	binary.BigEndian.PutUint16(whole[run.Transport+ip.TCPChecksum:], ip.Checksum(whole[run.Transport:]))
	return whole
}

func TestARunIsTheSegmentThatWasCutUp(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := tcp{src: src4, dst: dst4, seq: rapid.Uint32().Draw(t, "seq"), flags: ack | push, payload: rapid.SliceOfN(rapid.Byte(), 2, 300).Draw(t, "payload")}
		if rapid.Bool().Draw(t, "IPv6") {
			s.src, s.dst = src6, dst6
		}
		size := rapid.IntRange(1, len(s.payload)-1).Draw(t, "size")
		run := ip.FirstRun(packetsOf(s.cut(size)), new([ip.LongestHeader]byte))
		if got := joined(run); !bytes.Equal(got, s.packet()) || run.Segment != size || run.IPv6 != s.src.Is6() {
			t.Fatalf("segments of %d bytes gave %x, want %x", run.Segment, got, s.packet())
		}
	})
}

func TestARunEndsBeforeWhateverDiffers(t *testing.T) {
	length := func(packets [][]byte) int { return len(ip.FirstRun(packets, new([ip.LongestHeader]byte)).Packets) }
	stream := tcp{src: src4, dst: dst4, payload: make([]byte, 500)}
	for name, change := range map[string]func(*tcp){
		"source": func(s *tcp) { s.src = router4 }, "destination": func(s *tcp) { s.dst = router4 },
		"port": func(s *tcp) { s.port++ }, "gap": func(s *tcp) { s.seq++ }, "ack": func(s *tcp) { s.ack++ },
		"window": func(s *tcp) { s.window++ }, "option": func(s *tcp) { s.stamp++ }, "FIN": func(s *tcp) { s.flags |= fin },
		"larger": func(s *tcp) { s.payload = make([]byte, 101) }, "empty": func(s *tcp) { s.payload = nil },
	} {
		segments := stream.cut(100)
		if change(&segments[2]); length(packetsOf(segments)) != 2 {
			t.Errorf("%s: the run has %d segments, want 2", name, length(packetsOf(segments)))
		}
	}
	for damaged, want := range []int{1, 1, 2, 3, 4} {
		for at := range stream.cut(100)[0].packet() {
			packets := packetsOf(stream.cut(100))
			if packets[damaged][at] ^= 4; length(packets) != want {
				t.Errorf("with byte %d of segment %d damaged, the run has %d segments", at, damaged, length(packets))
			}
		}
	}
	stream.payload = make([]byte, 70000)
	if got := length(packetsOf(stream.cut(1400))); got != 46 {
		t.Errorf("%d segments of 1400 bytes were joined, and 46 fit into a packet", got)
	}
}

func FuzzFirstRun(f *testing.F) {
	for _, s := range []tcp{{src: src4, dst: dst4}, {src: src6, dst: dst6}} {
		s.payload = []byte("two parts")
		packets := packetsOf(s.cut(5))
		f.Add(packets[0], packets[1])
	}
	f.Fuzz(func(t *testing.T, a, b []byte) {
		run := ip.FirstRun([][]byte{a, b}, new([ip.LongestHeader]byte))
		if run.Header == nil {
			return
		}
		if p, ok := ip.Parse(joined(run)); !ok || !p.Whole() || len(p.Raw) != len(a)+len(b)-len(run.Header) {
			t.Fatalf("%x and %x were joined as %x", a, b, joined(run))
		}
	})
}

func TestCuttingUpUndoesARun(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := tcp{src: src4, dst: dst4, seq: rapid.Uint32().Draw(t, "seq"), payload: rapid.SliceOfN(rapid.Byte(), 2, 300).Draw(t, "payload")}
		if rapid.Bool().Draw(t, "IPv6") {
			s.src, s.dst = src6, dst6
		}
		want := packetsOf(s.cut(rapid.IntRange(1, len(s.payload)-1).Draw(t, "size")))
		run := ip.FirstRun(want, new([ip.LongestHeader]byte))
		var got [][]byte
		work := ip.Offload{Start: run.Transport, Offset: ip.TCPChecksum, Segment: run.Segment}
		work.Finish(slices.Concat(run.Header, s.payload), func(packet []byte) { got = append(got, slices.Clone(packet)) })
		if len(got) != len(want) || len(ip.FirstRun(got, new([ip.LongestHeader]byte)).Packets) != len(want) {
			t.Fatalf("got %x, want %d intact segments", got, len(want))
		}
		for i := range got {
			p, _ := ip.Parse(got[i])
			q, _ := ip.Parse(want[i])
			if sum := ip.TCPChecksum; !bytes.Equal(p.Transport[:sum], q.Transport[:sum]) || !bytes.Equal(p.Transport[sum+2:], q.Transport[sum+2:]) ||
				s.src.Is4() && int(p.ID) != i {
				t.Fatalf("segment %d is %x, want %x", i, got[i], want[i])
			}
		}
	})
}

func FuzzFinish(f *testing.F) {
	f.Add(tcp{src: src4, dst: dst4, payload: []byte("two parts")}.packet(), uint16(ip.Header4), uint16(ip.TCPChecksum), uint16(5))
	f.Add(tcp{src: src6, dst: dst6}.packet(), uint16(ip.Header6), uint16(6), uint16(0))
	f.Fuzz(func(t *testing.T, b []byte, start, offset, segment uint16) {
		ip.Offload{Start: int(start), Offset: int(offset), Segment: int(segment)}.Finish(b, func(packet []byte) {
			if p, ok := ip.Parse(packet); segment > 0 && !p.Fragment && (!ok || len(p.Raw) != len(packet)) {
				t.Fatalf("the segment %x does not say how long it is", packet)
			}
		})
	})
}
