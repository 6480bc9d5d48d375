package demo

import (
	"context"
	"strings"
	"testing"
	"time"
)

func wantInOrder(t *testing.T, output string, parts ...string) {
	t.Helper()
	rest := output
	for _, part := range parts {
		var found bool
		if _, rest, found = strings.Cut(rest, part); !found {
			t.Fatalf("%q is missing or out of order in:\n%s", part, output)
		}
	}
}

// hopeless is a ring on which both ways swallow.
type hopeless struct{ *simStage }

func (h hopeless) setBlackHole(_ int, swallows bool) error {
	_ = h.simStage.setBlackHole(longWay[1], swallows)
	return h.simStage.setBlackHole(shortWay[1], swallows)
}

func TestAMeshThatDoesNotRecoverFailsTheDemo(t *testing.T) {
	var out strings.Builder
	s := &story{stage: hopeless{newSimStage(false)}, screen: &screen{out: &out}}
	if err := s.play(t.Context()); err == nil || !strings.Contains(err.Error(), "did not recover") || strings.Contains(out.String(), "recovered") {
		t.Errorf("got %v after:\n%s", err, &out)
	}
}

func TestATerminalShowsThePathMoving(t *testing.T) {
	var out strings.Builder
	s := &story{stage: newSimStage(false), screen: &screen{out: &out, live: true}}
	if err := s.play(t.Context()); err != nil {
		t.Fatal(err)
	}
	wantInOrder(t, out.String(), "━ barn ━", "─ tower ─", "1.00 trustworthy", "─[barn]─", "━ tower ━", "▇▇▇", "The mesh recovered")
}

func TestInAStayTheRelayTurnsGoodAndBadAgain(t *testing.T) {
	var out strings.Builder
	s := &story{stage: newSimStage(false), screen: &screen{out: &out}}
	if err := s.play(t.Context()); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	s.stage.(*simStage).world.After(5*time.Minute, cancel)
	if err := s.stay(ctx, time.Minute); err != nil {
		t.Fatal(err)
	}
	wantInOrder(t, out.String(), "recovered", "barn stops dropping", "home > barn", "barn turns into a black hole", "home > tower")
}
