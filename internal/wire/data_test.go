package wire

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

var seal = bytes.Repeat([]byte{0x5e}, SealSize)

// dataFrame returns a sealed frame between the ends of a path.
func dataFrame(path Path, content []byte) []byte {
	return append(AppendData(nil, &Data{Origin: path.From, Target: path.End(), Content: content}, &path), seal...)
}

func dataOver(t tester, path Path) Data {
	t.Helper()
	d, err := ParseData(dataFrame(path, nil))
	if err != nil {
		t.Fatalf("%v", err)
	}
	return d
}

func TestDataFrameSurvivesTheWire(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		hops := rapid.IntRange(1, MaxHops).Draw(t, "hops")
		path := chain(hops)
		want := Data{
			Stream: arbitrary[StreamID]().Draw(t, "stream"), Number: rapid.Uint32().Draw(t, "number"),
			Origin: node(0), Target: node(hops), Content: someBytes.Draw(t, "content"), Seal: seal,
		}
		if rapid.Bool().Draw(t, "on a path pair") {
			want.Origin, want.Target, want.Segment = node(100), node(101), arbitrary[Segment]().Draw(t, "segment")
			want.Pair = max(want.Pair, 1)
		}
		frame := receive(t, append(AppendData(nil, &want, &path), seal...), KindData)
		wantSame(t, len(frame), want.Overhead(hops)+len(want.Content))

		d, err := ParseData(frame)
		if err != nil {
			t.Fatal(err)
		}
		want.route = d.route
		wantSame(t, d, want)
		wantSame(t, d.Route(d.Hops()), path.Route())
		wantSame(t, d.Route(hops/2), path.Route()[:hops/2+1])
		for i := range hops + 1 {
			wantSame(t, d.Index(node(i)), i)
		}
		wantSame(t, d.Index(node(hops+1)), -1)
		for size := range want.Overhead(hops) {
			if _, err := ParseData(frame[:size]); !errors.Is(err, ErrMalformed) {
				t.Fatalf("%d bytes cannot hold %d hops and a seal, but the error is %v", size, hops, err)
			}
		}
	})
}

func segmentFrame(path Path) []byte {
	return append(AppendData(nil, &Data{Segment: Segment{Pair: 1}}, &path), seal...)
}

func TestSegmentNeedsAHopAndAPathPair(t *testing.T) {
	noPair := segmentFrame(chain(1))
	noPair[len(noPair)-SealSize-1] = 0
	for _, frame := range [][]byte{segmentFrame(chain(0)), noPair} {
		if _, err := ParseData(frame); !errors.Is(err, ErrMalformed) {
			t.Errorf("%x: error %v", frame, err)
		}
	}
}

// absent blanks a part of a content whose telling field is zero.
func absent[T any](part *T, is bool) {
	if is {
		*part = *new(T)
	}
}

var contents = rapid.Map(arbitrary[Content](), func(c Content) Content {
	c.Half.Part %= 3
	absent(&c.Half, c.Half.Part == 0 || len(c.Packet) == 0)
	absent(&c.Proof, c.Proof.Epoch == 0)
	absent(&c.Challenge, c.Challenge.Epoch == 0)
	absent(&c.Initiation, len(c.Initiation) == 0)
	absent(&c.Response, len(c.Response.Message) == 0)
	for _, message := range []*[]byte{(*[]byte)(&c.Initiation), &c.Response.Message} {
		*message = bytes.Repeat(*message, leastHandshake)
	}
	absent(&c.Sequence, c.Sequence.Number == 0)
	absent(&c.Progress, c.Progress.Next == 0)
	absent(&c.Coin, c.Coin.Index == 0)
	absent(&c.Accepted, c.Accepted.Consent == 0)
	return c
})

func TestContentSurvivesTheWire(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := contents.Draw(t, "content")
		b := want.Append(nil)
		wantSame(t, len(b), want.Size())
		unknown := rawRecord(0x7f, someBytes.Draw(t, "unknown")...)
		for _, records := range [][]byte{b, slices.Concat(unknown, b, unknown)} {
			got, err := ParseContent(records)
			if err != nil {
				t.Fatal(err)
			}
			wantSame(t, got, want)
		}
		for len(b) > 0 {
			_, _, rest, _ := nextRecord(b)
			for size := 1; size < len(b)-len(rest); size++ {
				if _, err := ParseContent(b[:size]); !errors.Is(err, ErrMalformed) {
					t.Fatalf("%x: error %v", b[:size], err)
				}
			}
			b = rest
		}
	})
}

func TestContentRecordsNeedTheirFixedFields(t *testing.T) {
	for kind, least := range map[RecordType]int{
		typeSequence: sequenceSize, typeProgress: progressSize, typeCoin: coinSize, typeAccepted: acceptedSize,
	} {
		for size := range least + 3 {
			if _, err := ParseContent(rawRecord(kind, bytes.Repeat([]byte{1}, size)...)); (err == nil) != (size >= least) {
				t.Errorf("type %d with %d bytes: error %v", kind, size, err)
			}
		}
		if _, err := ParseContent(rawRecord(kind, make([]byte, least)...)); !errors.Is(err, ErrMalformed) {
			t.Errorf("type %d, all zero: error %v", kind, err)
		}
	}
}

func TestUnreadableContentIsRefused(t *testing.T) {
	for name, c := range map[string]struct {
		record []byte
		want   error
	}{
		"half without bytes": {rawRecord(typeHalf, 1, 0, 0), ErrMalformed},
		"half number zero":   {rawRecord(typeHalf, 0, 0, 0, 9), ErrMalformed},
		"third half":         {rawRecord(typeHalf, 3, 0, 0, 9), ErrMalformed},
		"must be understood": {rawRecord(0xff), ErrUnsupported},
	} {
		got, err := ParseContent(append(rawRecord(typePacket, 1), c.record...))
		if !errors.Is(err, c.want) || got.Packet != nil {
			t.Errorf("%s: packet %x and error %v, want none and %v", name, got.Packet, err, c.want)
		}
	}
}

func TestReadingDataAllocatesNothing(t *testing.T) {
	content := Content{
		Packet: make([]byte, 1000), Half: Half{Part: 2},
		Sequence: Sequence{Number: 1}, Progress: Progress{Next: 1, Beyond: []byte{1}}, Coin: Coin{Index: 1},
	}
	frame := dataFrame(chain(5), content.Append(nil))
	allocations := testing.AllocsPerRun(100, func() {
		_, opened, _ := Open(frame)
		d, _ := ParseData(opened)
		if c, _ := ParseContent(d.Content); len(c.Packet) != 1000 || d.Loops() || d.Index(node(3)) != 3 {
			t.Fatal("the frame was misread")
		}
	})
	wantSame(t, allocations, 0)
}

func TestASequenceHasItsFlagsOnlyIfOneIsSet(t *testing.T) {
	for sequence, value := range map[Sequence][]byte{
		{Number: 9, Floor: 7}:                  {0, 0, 0, 9, 0, 0, 0, 7},
		{Number: 9, Floor: 7, Unhurried: true}: {0, 0, 0, 9, 0, 0, 0, 7, 1},
		{Number: 9, Floor: 7, Routed: true}:    {0, 0, 0, 9, 0, 0, 0, 7, 2},
	} {
		content := Content{Sequence: sequence}
		encoded := content.Append(nil)
		wantSame(t, encoded, rawRecord(typeSequence, value...))
		wantSame(t, content.Size(), len(encoded))
		read, _ := ParseContent(encoded)
		wantSame(t, read.Sequence, sequence)
	}
}
