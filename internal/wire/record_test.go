package wire

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func forEachMessage(t *testing.T, property func(*rapid.T, Message)) {
	for _, generator := range messages {
		t.Run(reflect.TypeOf(generator.Example(0)).Elem().Name(), rapid.MakeCheck(func(t *rapid.T) {
			property(t, generator.Draw(t, "message"))
		}))
	}
}

func wantRefused(t tester, records []byte, want error) {
	t.Helper()
	if got, err := ParseMessages(records); !errors.Is(err, want) || got != nil {
		t.Fatalf("%x gave %d messages and error %v, want none and %v", records, len(got), err, want)
	}
}

func TestEveryRecordTypeHasAGenerator(t *testing.T) {
	var known, generated [256]string
	for i := range known {
		if m := newMessage(RecordType(i)); m != nil {
			known[i] = fmt.Sprintf("%T", m)
		}
	}
	for _, generator := range messages {
		m := generator.Example(0)
		generated[m.recordType()] = fmt.Sprintf("%T", m)
	}
	for i := range known {
		if known[i] != generated[i] {
			t.Errorf("record type %d is %q to newMessage, but %q in the list of generators", i, known[i], generated[i])
		}
	}
}

func TestMessageSurvivesTheWireAndKeepsNothingOfItsFrame(t *testing.T) {
	forEachMessage(t, func(t *rapid.T, m Message) {
		records := encode(m)
		got, err := ParseMessages(records)
		if err != nil {
			t.Fatal(err)
		}
		clear(records)
		wantSame(t, got, []Message{m})
	})
}

func TestMessagesKeepTheirOrder(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		list := rapid.SliceOfN(anyMessage, 0, 5).Draw(t, "messages")
		wantMessages(t, encode(list...), list...)
	})
}

// dropTrailing clears the fields that the first release lacks, and returns how many bytes they take when they are there.
func dropTrailing(m Message) int {
	switch m := m.(type) {
	case *Hello:
		m.Speed, m.Directory, m.Glossary = 0, 0, 0
		return 9
	case *Ack:
		m.Queued, m.Egress = false, 0
		return 2
	case *Inquiry:
		m.Allowance, m.Depth = 0, 0
		return 3
	}
	path := timedPath(m)
	withoutPerformance(path)
	return 4 * len(path.Hops)
}

// timedPath returns the path whose performance a message carries, if it has one.
func timedPath(m Message) (path Path) {
	switch m := m.(type) {
	case *Request:
		path = m.Path
	case *Reply:
		path = m.Path
	case *Fetch:
		path = m.Path
	case *Update:
		path = m.Path
	}
	return path
}

func TestTruncatedMessageIsRefused(t *testing.T) {
	forEachMessage(t, func(t *rapid.T, m Message) {
		record := encode(m)
		whole := map[int]Message{} // the message as each earlier version sends it, by its size
		if hello, ok := m.(*Hello); ok {
			undigested, unglossed, end := *hello, *hello, len(record)
			undigested.Directory, undigested.Glossary, unglossed.Glossary = 0, 0, 0
			if hello.Glossary != 0 {
				end -= 4
				whole[end] = &unglossed
			}
			if hello.Glossary != 0 || hello.Directory != 0 {
				whole[end-4] = &undigested
			}
		}
		if path := timedPath(m); path.Shared() {
			for i := range path.Hops {
				path.Hops[i].Share = 0
			}
			unshared, _ := ParseMessages(encode(m)) // a copy
			whole[len(record)-len(path.Hops)] = unshared[0]
		}
		dropTrailing(m)
		whole[len(encode(m))] = m
		for size := 1; size < len(record); size++ {
			wantRefused(t, record[:size], ErrMalformed)
			if older := whole[size]; older != nil {
				wantMessages(t, rawRecord(m.recordType(), record[recordHead:size]...), older)
			} else if size >= recordHead {
				// The length is true now, and the next record must not make up for what is missing.
				wantRefused(t, AppendPadding(rawRecord(m.recordType(), record[recordHead:size]...), 100), ErrMalformed)
			}
		}
	})
}

func TestFieldsOfALaterVersionAreIgnored(t *testing.T) {
	forEachMessage(t, func(t *rapid.T, m Message) {
		zeros := make([]byte, dropTrailing(m))
		longer := rawRecord(m.recordType(), slices.Concat(encode(m)[recordHead:], zeros, someBytes.Draw(t, "fields"))...)
		wantMessages(t, AppendMessage(longer, &Goodbye{}), m, &Goodbye{})
	})
}

func TestUnknownRecordIsSkippedUnlessItMustBeUnderstood(t *testing.T) {
	before, after := &AckWanted{Serial: 7}, &Ack{Counter: 9}
	for i := range 256 {
		if newMessage(RecordType(i)) != nil {
			continue
		}
		records := slices.Concat(encode(before), rawRecord(RecordType(i), encode(&Goodbye{})...), encode(after))
		if i < 0x80 {
			wantMessages(t, records, before, after)
		} else {
			wantRefused(t, records, ErrUnsupported)
		}
	}
}

func TestPaddingTakesItsSizeAndMeansNothing(t *testing.T) {
	for size, want := range map[int]int{-1: 3, 0: 3, 3: 3, 4: 4, 1400: 1400} {
		padding := AppendPadding(nil, size)
		if len(padding) != want {
			t.Errorf("padding of %d takes %d bytes, want %d", size, len(padding), want)
		}
		wantMessages(t, padding)
	}
}

func TestUnknownFlagsAreIgnored(t *testing.T) {
	record := encode(&Hello{Leaf: true})
	record[recordHead+2] |= 0x80
	wantMessages(t, record, &Hello{Leaf: true})
}

func TestDurationsRoundUpAndSaturate(t *testing.T) {
	for sent, want := range map[time.Duration]time.Duration{
		time.Nanosecond:         time.Millisecond,
		1001 * time.Microsecond: 2 * time.Millisecond,
		time.Hour:               65535 * time.Millisecond,
	} {
		wantMessages(t, encode(&Hello{Interval: sent}), &Hello{Interval: want})
	}
}

func TestListsStopAtTheirLimits(t *testing.T) {
	origin := present(new(*Statement))
	header := ProbeHeader{Route: Route{PublicKey{}.ID()}}
	for name, c := range map[string]struct {
		limit int
		with  func(n int) Message
	}{
		"neighbours": {MaxNeighbors, func(n int) Message { return &Hello{Neighbors: make([]HeardFrom, n)} }},
		"degraded": {MaxNeighbors, func(n int) Message {
			degraded := slices.Repeat([]NeighborRating{{Rating: Rating{Cost: OneHop}}}, n)
			return &Request{Origin: origin, Path: Path{From: origin.Key.ID()}, Degraded: degraded}
		}},
		"digests": {MaxDigests, func(n int) Message {
			return &Inquiry{ProbeHeader: header, Question: Question{Digests: make([]PacketDigest, n)}}
		}},
		"hop reports": {MaxHops, func(n int) Message { return &Report{Chain: make([]HopReport, n)} }},
		"path":        {MaxHops, func(n int) Message { return &Fetch{Route: header.Route, Path: chain(n)} }},
		"route":       {MaxHops, func(n int) Message { return &Broken{Route: chain(n).Route()} }},
	} {
		t.Run(name, func(t *testing.T) {
			wantMessages(t, encode(c.with(c.limit)), c.with(c.limit))
			wantRefused(t, encode(c.with(c.limit+1)), ErrMalformed)
		})
	}
}

func TestMessageThatContradictsItselfIsRefused(t *testing.T) {
	s := present(new(*Statement))
	own, other := Path{From: s.Key.ID()}, chain(1)
	for name, m := range map[string]Message{
		"request from nobody":           &Request{Path: own},
		"request from another node":     &Request{Origin: s, Path: other},
		"reply from nobody":             &Reply{Path: own},
		"reply that leads elsewhere":    &Reply{Target: s, Path: other},
		"reply fresher than is signed":  &Reply{Target: s, Path: own, Distance: Distance{Seq: s.Seq + 1}},
		"update that leads elsewhere":   &Update{Target: s, Path: other},
		"update fresher than is signed": &Update{Target: s, Path: own, Distance: Distance{Seq: s.Seq + 1}},
		"query from another node":       &Query{ProbeHeader: ProbeHeader{Route: other.Route()}},
		"inquiry without a route":       &Inquiry{},
	} {
		t.Run(name, func(t *testing.T) { wantRefused(t, encode(m), ErrMalformed) })
	}
}

func TestWatchedFramesHaveTheirTokenWhereTheFilterLooks(t *testing.T) {
	token := Token{1, 2, 3, 4}
	for _, m := range []Message{&Reply{Token: 0x01020304}, &Query{ProbeHeader: ProbeHeader{Token: token}}, &Inquiry{ProbeHeader: ProbeHeader{Token: token}}} {
		wantSame(t, KindOf(m), KindWatched)
		wantSame(t, AppendControl(nil, KindWatched, 0, encode(m), 1)[TokenOffset:][:4], token[:4])
	}
	wantSame(t, KindOf(&Ack{}), KindUnicast)
}
