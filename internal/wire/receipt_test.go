package wire

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestQuestionSurvivesTheWire(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := arbitrary[SealedQuestion]().Draw(t, "question")
		want.Slack = max(want.Slack, time.Millisecond)
		got, err := ParseSealedQuestion(append(want.Encode(), someBytes.Draw(t, "later fields")...))
		if err != nil {
			t.Fatal(err)
		}
		wantSame(t, got, want)

		want.Slack = 0 // as a released node sends it
		b := want.Encode()
		if got, err = ParseSealedQuestion(b); err != nil {
			t.Fatal(err)
		}
		wantSame(t, got, want)
		for size := range b {
			if _, err := ParseSealedQuestion(b[:size]); !errors.Is(err, ErrMalformed) {
				t.Fatalf("%d of %d bytes: error %v", size, len(b), err)
			}
		}
	})
}

func TestBodiesAreComparedUnlessThePacketMayHaveBeenRecut(t *testing.T) {
	const cut, otherCut = 7, 8
	for _, c := range []struct {
		sent, seen uint16
		compared   bool
	}{
		{ShapeRigid, ShapeRigid, true},
		{ShapeRigid, ShapeUnknown, true},
		{ShapeRigid, cut, true},
		{cut, cut, true},
		{cut, otherCut, false},
		{cut, ShapeUnknown, false},
		{ShapeUnknown, ShapeUnknown, false},
		{ShapeUnknown, cut, false},
	} {
		sent := PacketDigest{ID: 1, Shape: c.sent, Body: 5}
		same, altered, other := PacketDigest{1, c.seen, 5}, PacketDigest{1, c.seen, 6}, PacketDigest{2, c.seen, 5}
		if !sent.Matches(same) || sent.Matches(other) || sent.Matches(altered) == c.compared {
			t.Errorf("%+v: matches itself %t, another packet %t, another body %t", c, sent.Matches(same), sent.Matches(other), sent.Matches(altered))
		}
	}
}

func TestReceiptTagCoversTheAnswerAndItsQuestion(t *testing.T) {
	blank := new(Receipt).Covered()
	for _, r := range []Receipt{{Token: Token{11: 1}}, {ReceiptBitmap: ReceiptBitmap{Seen: 1}}, {ReceiptBitmap: ReceiptBitmap{Level: 1}}} {
		if bytes.Equal(r.Covered(), blank) {
			t.Errorf("%+v can pass for a blank receipt", r)
		}
	}
	wantSame(t, (&Receipt{Tag: Tag{1}}).Covered(), blank)
}

func TestHopReportTagCoversAllThatLiesFurtherOn(t *testing.T) {
	for name, c := range map[string]struct {
		change  func(*Report, *Question)
		covered bool
	}{
		"token":           {func(r *Report, _ *Question) { r.Token[0]++ }, true},
		"question":        {func(_ *Report, q *Question) { q.Digests = []PacketDigest{{}} }, true},
		"silent node":     {func(r *Report, _ *Question) { r.Silent[0]++ }, true},
		"own hop report":  {func(r *Report, _ *Question) { r.Chain[1].Congested = true }, true},
		"further witness": {func(r *Report, _ *Question) { r.Chain[3].Seen++ }, true},
		"further tag":     {func(r *Report, _ *Question) { r.Chain[2].Tag[0]++ }, true},
		"removed witness": {func(r *Report, _ *Question) { r.Chain = r.Chain[:3] }, true},
		"own tag":         {func(r *Report, _ *Question) { r.Chain[1].Tag[0]++ }, false},
		"nearer witness":  {func(r *Report, _ *Question) { r.Chain[0].Seen++ }, false},
	} {
		report, question := Report{Chain: make([]HopReport, 4)}, Question{}
		before := report.Covered(question, 1)
		c.change(&report, &question)
		if covered := !bytes.Equal(report.Covered(question, 1), before); covered != c.covered {
			t.Errorf("%s: covered is %t, want %t", name, covered, c.covered)
		}
	}
}
