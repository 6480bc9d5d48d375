package byzantine

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"meshd/internal/wire/ip"
)

// Plan is what a relay does wrong. The zero Plan is honest.
type Plan struct {
	// Start is how long after Corrupt the relay stays honest.
	Start time.Duration

	Data    Harm
	Victims Victims
	// Runts sends each destination ten 28-byte packets a second whose IP length says 2000.
	Runts bool

	// Evidence is the fate of the Kinds of evidence that the relay sends or passes on.
	Evidence  Fate
	Kinds     Kinds
	Testimony Testimony

	Paths Disguise
	// Slander gives all neighbours the worst ratings, in hellos and requests.
	Slander bool
	// Rush passes each request on at once, in so many ever better copies.
	Rush                                                     int
	WithholdReplies, ForgeReplies, ForgeUpdates, ForgeBroken bool

	// Lag is how late a delayed or replayed packet or message is sent.
	Lag time.Duration
}

// Harm is what is done to a data packet.
type Harm string

// The harms. One that needs a wrapped frame drops a plain packet, and one that needs an IP header drops a frame that shows none.
const (
	Drop          Harm = "drop"
	Alter         Harm = "alter"          // the payload, with the checksum repaired
	Damage        Harm = "damage"         // the payload, without
	TTL1          Harm = "ttl-1"          // forwarded with a TTL of 1
	TTL2          Harm = "ttl-2"          // or of 2
	SpoilHeader   Harm = "spoil-header"   // the IPv4 header's checksum
	SpoilChecksum Harm = "spoil-checksum" // UDP's or TCP's
	Reroute       Harm = "reroute"        // a wrapped frame's route ends in a made-up node after the next relay
	Reorigin      Harm = "reorigin"       // a wrapped frame's origin is made up
	Delay         Harm = "delay"
	Replay        Harm = "replay" // sent now, and again later
)

// Victims picks the packets to harm: those that meet every condition that is set.
type Victims struct {
	Share    float64
	Protocol ip.Protocol
	Port     uint16 // at either end
	SYN      bool
	// Direction is 1 for packets from a lower address to a higher one, and -1 for the others.
	Direction int
	// Burst and Pause make the relay misbehave and behave by turns.
	Burst, Pause time.Duration
}

// Fate is what becomes of a message.
type Fate string

// The fates.
const (
	Withheld Fate = "withheld"
	Delayed  Fate = "delayed"
	Replayed Fate = "replayed"
)

// Kinds picks among the messages that carry evidence.
type Kinds string

// The kinds.
const (
	AllEvidence Kinds = "all"
	Queries     Kinds = "queries"
	Receipts    Kinds = "receipts"
	BadReceipts Kinds = "receipts-of-loss"
	Inquiries   Kinds = "inquiries"
	Reports     Kinds = "reports"
)

// Testimony is the lie in the relay's own hop report. Without one, it tells what its taps saw, which is before any Harm.
type Testimony string

// The lies.
const (
	SawAll     Testimony = "saw-all"
	SawNone    Testimony = "saw-none"
	Blind      Testimony = "blind"
	Unsure     Testimony = "unsure"
	Congested  Testimony = "congested"
	Turned     Testimony = "turned"
	LossyLink  Testimony = "lossy-link"
	SilentNext Testimony = "silent-next" // a made-up next node did not answer
)

// Disguise is how paths through the relay are made to look.
type Disguise string

// The disguises. Each makes every rating perfect.
const (
	Clean    Disguise = "clean"
	Cut      Disguise = "cut"      // the nodes between the relay and the far end are left out
	Invented Disguise = "invented" // they are replaced by one made-up node, fresh each time
)

func pick[T ~string | ~int | ~uint8 | ~uint16](r *rand.Rand, from ...T) T {
	return from[r.IntN(len(from))]
}

func between(r *rand.Rand, least, most time.Duration) time.Duration {
	return (least + time.Duration(r.Int64N(int64(most-least)))).Round(time.Millisecond)
}

// Draw returns a random plan that starts within 5 s. If it picks on a port, that is one of those given.
func Draw(r *rand.Rand, ports []uint16) Plan {
	oneIn := func(n int) bool { return r.IntN(n) == 0 }
	p := Plan{
		Data: Drop, Victims: drawVictims(r, ports), Lag: between(r, 3*time.Second, 8*time.Second),
		Runts: oneIn(6), Paths: pick(r, "", Clean, Cut, Invented), Slander: oneIn(4), Rush: pick(r, 0, 0, 1, 4),
		WithholdReplies: oneIn(10), ForgeReplies: oneIn(4), ForgeUpdates: oneIn(5), ForgeBroken: oneIn(5),
	}
	if !oneIn(3) { // the others meet the first discovery
		p.Start = between(r, 0, 5*time.Second)
	}
	if oneIn(2) {
		p.Data = pick(r, "", Alter, Damage, TTL1, TTL2, SpoilHeader, SpoilChecksum, Reroute, Reorigin, Delay, Replay)
	}
	if oneIn(2) {
		p.Evidence = pick(r, Withheld, Withheld, Delayed, Replayed)
		p.Kinds = pick(r, AllEvidence, AllEvidence, Queries, Receipts, BadReceipts, Inquiries, Reports)
	}
	if !oneIn(4) {
		p.Testimony = pick(r, SawAll, SawNone, Blind, Unsure, Congested, Turned, LossyLink, SilentNext)
	}
	return p
}

func drawVictims(r *rand.Rand, ports []uint16) (v Victims) {
	switch r.IntN(8) {
	case 0:
		v.Share = float64(20+r.IntN(71)) / 100
	case 1:
		v.Protocol = pick(r, ip.TCP, ip.UDP)
	case 2:
		v.Port = pick(r, ports...)
	case 3:
		v.SYN = true
	case 4:
		v.Direction = pick(r, 1, -1)
	case 5:
		v.Burst = between(r, 300*time.Millisecond, 3*time.Second)
		v.Pause = between(r, v.Burst/2, 4*v.Burst)
	}
	return v
}

// String lists the parts of the plan that are set.
func (p Plan) String() string {
	var parts []string
	add := func(set bool, text string) {
		if set {
			parts = append(parts, text)
		}
	}
	v := p.Victims
	add(true, "start="+p.Start.String())
	add(p.Data != "", "data="+string(p.Data))
	add(v.Share != 0, fmt.Sprint("share=", v.Share))
	add(v.Protocol != 0, fmt.Sprint("protocol=", v.Protocol))
	add(v.Port != 0, fmt.Sprint("port=", v.Port))
	add(v.SYN, "syn-only")
	add(v.Direction != 0, fmt.Sprint("direction=", v.Direction))
	add(v.Burst != 0, fmt.Sprintf("burst=%v pause=%v", v.Burst, v.Pause))
	add(p.Runts, "runts")
	add(p.Evidence != "", fmt.Sprintf("%s=%s", p.Evidence, p.Kinds))
	add(p.Testimony != "", "testimony="+string(p.Testimony))
	add(p.Paths != "", "paths="+string(p.Paths))
	add(p.Slander, "slander")
	add(p.Rush != 0, fmt.Sprint("rush=", p.Rush))
	add(p.WithholdReplies, "withhold-replies")
	add(p.ForgeReplies, "forge-replies")
	add(p.ForgeUpdates, "forge-updates")
	add(p.ForgeBroken, "forge-broken")
	add(p.Lag != 0, "lag="+p.Lag.String())
	return strings.Join(parts, " ")
}
