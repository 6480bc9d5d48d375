package delivery

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

var (
	start = time.Unix(1e9, 0)
	way   = wire.Route{{1}, {2}, {3}}
)

// trial is a judge, and the source around it. An item's digest holds its packet's port.
type trial struct {
	Judge
	now  time.Time
	loss float64 // what the links admit to
}

func newTrial() *trial { return &trial{Judge: Judge{Plain: true}, now: start} }

func (tr *trial) show(protocol ip.Protocol, port uint16, transport []byte, rank uint8) {
	binary.BigEndian.PutUint16(transport, port)
	p, _ := ip.Parse(ip.Build(netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.3"), protocol, transport))
	if i := tr.Sent(tr.now, &p, rank, false); i != nil {
		i.Digest.ID, i.Route, i.Loss = uint32(port), way, tr.loss
	}
}

func (tr *trial) send(ports ...uint16) {
	for _, port := range ports {
		tr.show(ip.UDP, port, make([]byte, 8), 0)
	}
}

func (tr *trial) sendSYN(port uint16) {
	segment := make([]byte, 20)
	segment[12], segment[13] = 5<<4, 0x02
	tr.show(ip.TCP, port, segment, 0)
}

// ask weighs a receipt for what waits, and lets some time pass.
func (tr *trial) ask(pause time.Duration, fate func(port uint16) Fate) Verdict {
	items := tr.Pick(start, tr.now)
	var fates []Fate
	for _, i := range items {
		fates = append(fates, fate(uint16(i.Digest.ID)))
	}
	tr.now = tr.now.Add(pause)
	return tr.Weigh(items, fates, way, 10*time.Millisecond)
}

func always(f Fate) func(uint16) Fate { return func(uint16) Fate { return f } }

func only(victim uint16, f Fate) func(uint16) Fate {
	return func(port uint16) Fate {
		if port == victim {
			return f
		}
		return Arrived
	}
}

func failed(v Verdict) bool { return len(v.Failed) == 1 && slices.Equal(v.Failed[0], way) }

func TestOneConversationStallsBesideAHealthyOne(t *testing.T) {
	tr := newTrial()
	for lost := 1; lost <= 2; lost++ {
		tr.send(1, 1, 1, 1, 2, 1, 1, 1, 1)
		if v := tr.ask(time.Second, only(2, Lost)); v.Stalled != (lost == 2) || failed(v) != (lost == 2) {
			t.Errorf("after %d losses in a row: %+v", lost, v)
		}
	}
}

func TestALostRetransmissionIsAStallByItself(t *testing.T) {
	tr := newTrial()
	tr.sendSYN(80)
	tr.ask(time.Second, always(Unknown))
	if tr.sendSYN(80); !tr.MayBeStalling() {
		t.Error("a retransmission is no reason to ask early")
	}
	if v := tr.ask(0, always(Lost)); !v.Stalled || !failed(v) {
		t.Errorf("got %+v", v)
	}
}

func TestABurstOfLossIsSuspectButNoFailure(t *testing.T) {
	for gap, wantFailure := range map[time.Duration]bool{time.Millisecond: false, 200 * time.Millisecond: true} {
		tr := newTrial()
		for range PerConversation {
			tr.send(1)
			tr.now = tr.now.Add(gap)
		}
		if v := tr.ask(0, always(Lost)); failed(v) != wantFailure || v.Lost != PerConversation || len(v.Suspect) == 0 {
			t.Errorf("losses %v apart: failed is %t, with %d lost and %d suspect", gap, failed(v), v.Lost, len(v.Suspect))
		}
	}
}

func TestLossThatTheLinksAdmitToIsNoFailure(t *testing.T) {
	const loss = 0.3
	for admitted, wantFailure := range map[float64]bool{loss: false, 0: true} {
		tr, random, failure := newTrial(), rand.New(rand.NewPCG(1, 1)), false
		tr.loss = admitted
		for range 2000 {
			tr.send(1)
			fate := Arrived
			if random.Float64() < loss {
				fate = Lost
			}
			failure = failed(tr.ask(200*time.Millisecond, always(fate))) || failure
		}
		if failure != wantFailure {
			t.Errorf("links that admit to %v: failure is %t", admitted, failure)
		}
		if got := tr.Delivery(way, 0); got < 0.5 || got > 0.9 {
			t.Errorf("delivery is put at %.2f, want about %.2f", got, 1-loss)
		}
	}
}

func TestAConversationThatReceiptsLeaveOpenIsUnproven(t *testing.T) {
	for plain, want := range map[bool]int{true: plainUnproven, false: wrappedUnproven} {
		tr := newTrial()
		tr.Plain = plain
		for n := 1; n <= want; n++ {
			tr.send(1, 2)
			if v := tr.ask(time.Second, only(2, Unknown)); v.Unproven != (n == want) || v.Failed != nil {
				t.Fatalf("plain %t, after %d packets: %+v", plain, n, v)
			}
		}
		tr.Reset()
		if tr.send(2); tr.ask(0, always(Unknown)).Unproven {
			t.Errorf("plain %t: the evidence outlived a reset", plain)
		}
	}
}

func TestGlimpsesOfHalfAPlainFlowDoNotProveIt(t *testing.T) {
	for seen, want := range map[Fate]bool{Spotted: true, Arrived: false} {
		tr, unproven := newTrial(), false
		for n := range 20 {
			tr.send(1)
			unproven = tr.ask(time.Second, always([]Fate{Unknown, seen}[n%2])).Unproven || unproven
		}
		if unproven != want {
			t.Errorf("with every other fate %d, unproven is %t", seen, unproven)
		}
	}
}

func TestTheFirstPacketsOfManyConversationsAreJudgedTogether(t *testing.T) {
	const bulk = 1
	tr := newTrial()
	for port := uint16(100); port < 105; port++ {
		for range 10 { // enough arrivals to hide the loss in the sum
			tr.send(slices.Repeat([]uint16{bulk}, PerConversation)...)
			tr.ask(100*time.Millisecond, always(Arrived))
		}
		tr.send(port)
		if v := tr.ask(0, always(Lost)); failed(v) {
			if port < 102 || v.Stalled {
				t.Errorf("after %d conversations: %+v", port-99, v)
			}
			return
		}
	}
	t.Error("five conversations lost their first packets, and the route has not failed")
}

func TestPickKeepsItsBoundsAndTakesNoPacketTwice(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		tr, taken := newTrial(), map[time.Time]bool{}
		ports := rapid.Uint16Range(0, rapid.SampledFrom([]uint16{0, 3, 1000}).Draw(t, "ports"))
		for range 4 {
			for range rapid.IntRange(0, 150).Draw(t, "packets") {
				tr.now = tr.now.Add(time.Duration(rapid.IntRange(1, 200).Draw(t, "gap")) * time.Millisecond)
				if port := ports.Draw(t, "port"); port%3 == 2 {
					tr.sendSYN(port)
				} else {
					tr.show(ip.UDP, port, make([]byte, 8), rapid.Uint8Max(8).Draw(t, "rank"))
				}
			}
			until := tr.now.Add(-time.Duration(rapid.IntRange(0, 500).Draw(t, "head start")) * time.Millisecond)
			from := until.Add(-3 * time.Second)
			picked, each := tr.Pick(from, until), map[uint32]int{}
			if len(picked) > min(perQuery, wire.WholeShift) || len(tr.conversations) > maxConversations {
				t.Fatalf("picked %d packets of %d conversations", len(picked), len(tr.conversations))
			}
			for n, i := range picked {
				each[i.Digest.ID]++
				switch {
				case i.At.After(until):
					t.Fatalf("packet %d is too young", n)
				case i.At.Before(from):
					t.Fatalf("packet %d is too old", n)
				case taken[i.At] || n > 0 && i.At.Before(picked[n-1].At):
					t.Fatalf("packet %d is repeated or out of order", n)
				case each[i.Digest.ID] > PerConversation:
					t.Fatalf("port %d has more than its share", i.Digest.ID)
				}
				taken[i.At] = true
			}
		}
	})
}

func TestConversationsTakeTurnsToBeAskedAbout(t *testing.T) {
	tr, asked := newTrial(), map[uint32]bool{}
	for range maxConversations / perQuery {
		for port := range uint16(maxConversations) {
			tr.send(port, port)
		}
		for _, i := range tr.Pick(start, tr.now) {
			asked[i.Digest.ID] = true
		}
		tr.now = tr.now.Add(time.Second)
	}
	if len(asked) != maxConversations {
		t.Errorf("%d conversations of %d were asked about", len(asked), maxConversations)
	}
}
