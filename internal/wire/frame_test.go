package wire

import (
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// receive opens a frame as it comes off Ethernet, with padding behind it. It
// also checks that no shorter part of it opens.
func receive(t *rapid.T, frame []byte, want Kind) []byte {
	for size := range frame {
		if _, _, err := Open(frame[:size]); !errors.Is(err, ErrMalformed) {
			t.Fatalf("%d of %d bytes: error %v, want %v", size, len(frame), err, ErrMalformed)
		}
	}
	kind, opened, err := Open(slices.Concat(frame, someBytes.Draw(t, "padding")))
	if err != nil || kind != want {
		t.Fatalf("opened as kind %d with error %v, want kind %d", kind, err, want)
	}
	wantSame(t, opened, frame)
	return opened
}

func TestOpenTellsMalformedFromUnsupported(t *testing.T) {
	for name, c := range map[string]struct {
		frame []byte
		want  error
	}{
		"bare header":          {[]byte{1, 2, 0, 4}, nil},
		"length within header": {[]byte{1, 2, 0, 3}, ErrMalformed},
		"length beyond end":    {[]byte{1, 2, 1, 4}, ErrMalformed},
		"later version":        {[]byte{2, 2, 0xff, 0xff}, ErrUnsupported},
		"kind zero":            {[]byte{1, 0, 0, 4}, ErrUnsupported},
		"later kind":           {[]byte{1, 0x7f, 0, 4}, ErrUnsupported},
	} {
		if _, _, err := Open(c.frame); !errors.Is(err, c.want) {
			t.Errorf("%s: error %v, want %v", name, err, c.want)
		}
	}
}

func TestControlFrameSurvivesTheWire(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		kind := rapid.SampledFrom([]Kind{KindUnicast, KindBroadcast, KindWatched}).Draw(t, "kind")
		want := Control{Counter: rapid.Uint64().Draw(t, "counter"), Records: someBytes.Draw(t, "records")}
		tags := rapid.IntRange(0, MaxNeighbors).Draw(t, "tags")
		for i := range tags {
			want.Tags = append(want.Tags, byte(i), 1, 2, 3, 4, 5, 6, 7)
		}
		want.Covered = AppendControl(nil, kind, want.Counter, want.Records, tags)
		frame := receive(t, slices.Concat(want.Covered, want.Tags), kind)
		wantSame(t, len(frame), ControlOverhead+len(want.Records)+(tags-1)*TagSize)

		got, err := ParseControl(frame)
		if err != nil {
			t.Fatal(err)
		}
		wantSame(t, got, want)
		for i := range tags + 1 {
			wantSame(t, got.HasTag(Tag{byte(i), 1, 2, 3, 4, 5, 6, 7}), i < tags)
		}
		if got.HasTag(Tag{1, 2, 3, 4, 5, 6, 7, 1}) {
			t.Fatal("found a tag that straddles two")
		}
		for size := range len(frame) - len(want.Records) {
			if _, err := ParseControl(frame[:size]); !errors.Is(err, ErrMalformed) {
				t.Fatalf("%d bytes cannot hold %d tags, but the error is %v", size, tags, err)
			}
		}
	})
}

func TestGreetingSurvivesTheWire(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want, wantTag := arbitrary[Greeting]().Draw(t, "greeting"), arbitrary[Tag]().Draw(t, "tag")
		want.MTU = max(want.MTU, MinMTU)
		fields := AppendGreeting(nil, want)
		frame := receive(t, slices.Concat(fields, wantTag[:]), KindGreeting)
		released := want
		released.Prefixes = MeshPrefixes{}
		for size := range frame {
			if got, _, _, err := ParseGreeting(frame[:size]); size == len(AppendGreeting(nil, released))+TagSize {
				wantSame(t, got, released) // the first release's greeting ends here
			} else if !errors.Is(err, ErrMalformed) {
				t.Fatalf("%d of %d bytes: error %v", size, len(frame), err)
			}
		}

		// The tag covers the fields of a later version too.
		fields = append(fields, someBytes.Draw(t, "later fields")...)
		got, covered, tag, err := ParseGreeting(slices.Concat(fields, wantTag[:]))
		if err != nil {
			t.Fatal(err)
		}
		wantSame(t, got, want)
		wantSame(t, covered, fields)
		wantSame(t, tag, wantTag)
	})
}

func TestSharesRoundAndSaturate(t *testing.T) {
	for fraction, want := range map[float64]Share{-1: 0, 0: 0, 0.5: 128, 0.999: 255, 7: 255} {
		wantSame(t, ShareOf(fraction), want)
	}
	for i := range 256 {
		wantSame(t, ShareOf(Share(i).Float()), Share(i))
	}
}
