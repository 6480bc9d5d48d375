package e2e

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/lab/netns"
	"meshd/internal/trust"
)

func misbehave(t *testing.T, node *lab.Node, conduct lab.Conduct) func() error {
	return func() error {
		err := node.Misbehave(conduct)
		if errors.Is(err, netns.ErrForbidden) {
			need.Skip(t, err.Error())
		}
		return err
	}
}

func TestAnOverheardRelayIsAvoidedAndNamed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		conduct lab.Conduct
		verdict []trust.Verdict
		counter string
	}{
		"black hole": {lab.Conduct{Drop: 1}, []trust.Verdict{trust.Malicious}, "meshd_convictions_total"},
		"modifier":   {lab.Conduct{Alter: true}, []trust.Verdict{trust.Malicious}, "meshd_convictions_total"},
		// Traffic may leave a gray hole before there is enough to convict it.
		"gray hole": {lab.Conduct{Drop: 0.7}, []trust.Verdict{trust.Malicious, trust.Suspect, trust.LessTrustworthy}, "meshd_receipts_total"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, flow := ring(t, lab.Config{})
			witness, culprit := l.Node(1), l.Node(2)
			wantRecovery(t, flow, 3*time.Second, misbehave(t, culprit, c.conduct))
			labtest.Await(t, patience, "a verdict", func() bool { return slices.Contains(c.verdict, opinion(t, witness, culprit).Verdict) })

			neighbors := ask[[]control.Neighbor](t, witness, "neighbors")
			n := neighbors[slices.IndexFunc(neighbors, func(n control.Neighbor) bool { return n.MAC == culprit.MAC() })]
			if !slices.Contains(c.verdict, n.Verdict) || !n.Overhearing || n.Data.Dropped == 0 || n.LinkQuality < 0.8 {
				t.Errorf("neighbors --json has %+v", n)
			}
			if got := metric(t, witness, fmt.Sprintf("meshd_neighbor_trust{neighbor=%q}", n.ID)); got >= 0.9 {
				t.Errorf("/metrics has a trust of %v", got)
			}
			if altered := flow.Altered(); (altered > 0) != c.conduct.Alter {
				t.Errorf("%d datagrams arrived altered", altered)
			}
			if metric(t, witness, c.counter)+metric(t, l.Node(0), c.counter) == 0 {
				t.Errorf("%s is 0", c.counter)
			}
			wantNoConviction(t, l, culprit)
		})
	}
}

func TestABlackHoleThatNobodyOverhearsIsLocatedToALink(t *testing.T) {
	t.Parallel()
	l, flow := ring(t, lab.Config{Deaf: true})
	source, culprit := l.Node(0), l.Node(2)
	wantRecovery(t, flow, 3*time.Second, misbehave(t, culprit, lab.Conduct{Drop: 1}))
	id, blamed := look(t, culprit).Status.ID, ask[control.Status](t, source, "status").BlamedLinks
	if len(blamed) != 1 || blamed[0].From != id && blamed[0].To != id || blamed[0].Excused {
		t.Errorf("status --json blames %+v, and the culprit is %v", blamed, id)
	}
	if got := metric(t, source, "meshd_blamed_links"); got != 1 {
		t.Errorf("/metrics has %v blamed links", got)
	}
	for _, n := range ask[[]control.Neighbor](t, l.Node(1), "neighbors") {
		if n.Overhearing {
			t.Errorf("neighbors --json claims to overhear %+v", n)
		}
	}
	wantNoConviction(t, l) // one blamed link convicts neither of its ends
}

func TestAVerdictSurvivesARestart(t *testing.T) {
	t.Parallel()
	l, flow := ring(t, lab.Config{})
	witness, culprit := l.Node(1), l.Node(2)
	must(t, l.Cut(0, 4)) // or on a busy machine the traffic could leave before the watchdog has enough
	must(t, culprit.Misbehave(lab.Conduct{Drop: 1}))
	labtest.Await(t, patience, "a conviction", func() bool { return opinion(t, witness, culprit).Verdict == trust.Malicious })
	flow.Stop() // so that there is no new evidence
	must(t, witness.Daemon.Restart(t.Context()))
	awaitLinks(t, l, lab.Path(1, 2))
	if n := opinion(t, witness, culprit); n.Verdict != trust.Malicious {
		t.Errorf("after the restart: %+v", n)
	}
}

// The saturating tests are not parallel, because they take all the processor time that there is.

func TestASaturatingStreamConvictsNobody(t *testing.T) {
	for _, offloads := range []bool{false, true} {
		t.Run(fmt.Sprint("offloads=", offloads), func(t *testing.T) {
			l := mesh(t, lab.Config{Links: lab.Line(5), Offloads: offloads})
			_, err := l.Node(0).Transfer(t.Context(), l.Node(4), l.Node(4).Numbered(), lab.TransferOptions{Duration: 3 * time.Second})
			must(t, err)
			wantNoConviction(t, l)
			if n := opinion(t, l.Node(1), l.Node(2)); !n.Overhearing || n.Data.Forwarded == 0 {
				t.Errorf("the relay was not watched: %+v", n)
			}
		})
	}
}

func TestABlackHoleIsFoundUnderTCPWithOffloads(t *testing.T) {
	l := mesh(t, lab.Config{Links: lab.Ring(3, 5), Offloads: true})
	relayed := func(node int) uint64 {
		sent, err := l.Node(node).Sent()
		must(t, err)
		return sent.Data.Bytes
	}
	ctx, cancel := context.WithCancel(t.Context())
	var streams sync.WaitGroup
	defer streams.Wait()
	defer cancel()
	// A stream falls silent at its first loss, so one alone leaves evidence ever more slowly.
	for range 16 {
		streams.Go(func() {
			_, err := l.Node(0).Transfer(ctx, l.Node(3), l.Node(3).Numbered(), lab.TransferOptions{Duration: 2 * patience})
			if ctx.Err() == nil {
				t.Errorf("a stream ended with %v", err)
			}
		})
	}
	const plenty = 50 << 20
	labtest.Await(t, patience, "the streams to take the short way", func() bool { return relayed(2) > plenty })
	must(t, l.Node(2).Misbehave(lab.Conduct{Drop: 1}))
	before := relayed(5)
	labtest.Await(t, patience, "the same streams to go on, the long way", func() bool { return relayed(5) > before+plenty })
	// Relays whose taps are paused or starved cannot place the loss before the source leaves. Then
	// the source must say that it gave up the path, and nobody else may be blamed without an excuse.
	id := look(t, l.Node(2)).Status.ID
	labtest.Await(t, patience, "the culprit or its path to be named", func() bool {
		found := opinion(t, l.Node(1), l.Node(2)).Trust <= 0.85 || look(t, l.Node(0)).Counters.Events["failed_paths"] > 0
		for _, b := range look(t, l.Node(0)).Status.BlamedLinks {
			right := b.From == id || b.To == id
			if !right && !b.Excused {
				t.Fatalf("the culprit is %v, and the blame is on %+v", id, b)
			}
			found = found || right
		}
		return found
	})
	wantNoConviction(t, l, l.Node(2))
}
