package wire

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

const anyMTU = 0xffff

// termOf returns a node with a record.
func termOf(key PublicKey) *Term {
	record := &Statement{Key: key, Seq: 0x0102030405060708, Addresses: []netip.Addr{netip.MustParseAddr("10.77.0.9")}, Epoch: 0x1122334455667788}
	record.Encode()
	return &Term{ID: key.ID(), Record: record}
}

func glossaryOf(terms ...*Term) *Glossary {
	g := new(Glossary)
	for _, t := range terms {
		g.Add(t)
	}
	return g
}

func wantExpansion(t tester, g *Glossary, abridged, want []byte) {
	t.Helper()
	if got, err := g.Expand(abridged, len(want)); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%x expands to %x, %v; want %x", abridged, got, err, want)
	}
}

func TestAbridgingLosesNothingAndNeverLengthens(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		records, g := encode(rapid.SliceOfN(anyMessage, 1, 3).Draw(t, "messages")...), new(Glossary)
		padded := append(slices.Clone(records), make([]byte, len(PublicKey{}))...)
		for _, at := range rapid.SliceOfN(rapid.IntRange(0, len(records)), 0, 40).Draw(t, "cited") {
			term := termOf(PublicKey(padded[at:])) // any bytes may happen to be a node's
			if at%2 == 0 {
				term.ID = NodeID(padded[at:])
			}
			g.Add(term)
		}
		abridged := g.Abridge(nil, records)
		if wantExpansion(t, g, abridged, records); len(abridged) > len(records) {
			t.Fatalf("%d bytes became %d", len(records), len(abridged))
		}
	})
}

func TestEachStepReadsAsDocumented(t *testing.T) {
	term := termOf(PublicKey{1})
	term.ID = NodeID{0xab, 0xcd, 3, 4, 5, 6, 7, 8, 9, 10} // cited as 0x1579
	steps := []byte{0x01, 7, 8, 0x21, 0x42, 3, 0x00, 9, 0x61, 0x95, 0x79, 0xb5, 0x79, 0xd5, 0x79, 0x61, 0x00, 0xff, 0x60}
	want := slices.Concat([]byte{7, 8, 0, 0, 7, 8, 0, 9, 7, 8}, term.ID[:4], term.ID[:], term.Record.Key[:], []byte{1, 2, 0xff, 4})
	wantExpansion(t, glossaryOf(term), rawRecord(128+typeHello, steps...), rawRecord(typeHello, want...))
}

func TestAnAbridgedReplyKeepsItsTokenInPlaceAndLittleButTheSignature(t *testing.T) {
	asker, target := termOf(PublicKey{1}), termOf(PublicKey{2})
	renewed := *target.Record
	renewed.Seq++
	renewed.Encode()
	for i := range renewed.Signature {
		renewed.Signature[i] = byte(1 + i)
	}
	clean := Rating{Cost: OneHop, Trust: FullTrust, Quality: 255}
	path := Path{From: asker.ID, Hops: []Hop{{To: target.ID, Out: clean, Back: clean, MTU: 1500}}}
	records := encode(&Reply{Target: &renewed, Path: path, Distance: Distance{Seq: renewed.Seq}})
	g := glossaryOf(asker, target)
	abridged := g.Abridge(nil, records)
	wantExpansion(t, g, abridged, records)
	if !bytes.Equal(abridged[recordHead:][:4], make([]byte, 4)) || len(abridged) > len(Signature{})+45 {
		t.Errorf("%d bytes became %d: %x", len(records), len(abridged), abridged)
	}
}

func TestPaddingKeepsItsSize(t *testing.T) {
	padding := AppendPadding(nil, 1000)
	wantSame(t, new(Glossary).Abridge(nil, padding), padding)
}

func TestACitationSurvivesAChangeOfTheReadersDirectory(t *testing.T) {
	known := termOf(PublicKey{1})
	lookalike := func(gone bool) *Term {
		other := termOf(PublicKey{2})
		other.ID[0], other.ID[1], other.Gone = known.ID[0], known.ID[1], gone
		return other
	}
	absent := &Term{ID: known.ID, Record: known.Record, Gone: true}
	records := encode(&Want{Nodes: []NodeID{known.ID}})
	abridged := glossaryOf(known).Abridge(nil, records)
	for _, reader := range []*Glossary{glossaryOf(known, lookalike(false)), glossaryOf(lookalike(true), known), glossaryOf(absent)} {
		wantExpansion(t, reader, abridged, records)
		if !bytes.Contains(reader.Abridge(nil, records), known.ID[:]) {
			t.Error("a node is cited that a neighbour may lack, or take for another")
		}
	}
	forgetful := glossaryOf(known)
	forgetful.Remove(known)
	if _, err := forgetful.Expand(abridged, anyMTU); !errors.Is(err, ErrUnknownCitation) {
		t.Errorf("a citation of a forgotten node gives %v", err)
	}
}

func TestBadStepsAreRefused(t *testing.T) {
	for name, steps := range map[string][]byte{
		"a short literal": {0x02, 1}, "a copy from before the start": {0x00, 1, 0x40, 1}, "more of nothing": {0x00, 1, 0x60},
		"half a citation": {0x80}, "too long": bytes.Repeat([]byte{0x3f}, 50),
	} {
		if _, err := new(Glossary).Expand(rawRecord(128+typeHello, steps...), 1500); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s gives %v", name, err)
		}
	}
}

func FuzzExpand(f *testing.F) {
	term := termOf(PublicKey{1})
	g := glossaryOf(term)
	f.Add(g.Abridge(nil, encode(&Fetch{Route: Route{term.ID}, Path: Path{From: term.ID}, Known: term.Record}, &AckWanted{})))
	f.Fuzz(func(t *testing.T, records []byte) {
		const limit = 1500
		whole, err := g.Expand(records, limit)
		if err != nil {
			return
		}
		if len(whole) > limit+len(records) {
			t.Fatalf("%d bytes expand to %d", len(records), len(whole))
		}
		wantExpansion(t, g, g.Abridge(nil, whole), whole)
	})
}
