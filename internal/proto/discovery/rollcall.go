package discovery

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/flood"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// A roll call is one flood that many nodes answer. It tells a node that is being
// scanned through which addresses exist, and a newcomer which networks do.

const (
	// A node calls the networks networkCalls times, each pause four times the last, since the mesh may still be forming.
	networkCalls     = 4
	firstNetworkCall = 200 * time.Millisecond
	firstCallPause   = 5 * time.Second

	// Answers are spread over answerSpread, and answerSpreadPerNode for each known node, up to longestSpread.
	answerSpread        = 50 * time.Millisecond
	answerSpreadPerNode = 4 * time.Millisecond
	longestSpread       = 4 * time.Second
)

// An asker remembers the answer, so it needs a second only in case the first was lost.
var (
	nodeAnswerRate    = clock.Rate{PerSecond: 1.0 / 300, Burst: 2}
	networkAnswerRate = clock.Rate{PerSecond: 0.2, Burst: networkCalls}
	allAnswersRate    = clock.Rate{PerSecond: 5, Burst: 30}
)

// caller is one run of a node that calls the roll, and the kind of call.
type caller struct {
	id    wire.NodeID
	epoch wire.Epoch
	nodes bool
}

// networkCaller is a node's calls for the networks.
type networkCaller struct {
	needed bool
	made   int
	timer  *clock.Timer
}

// ReviewUplink calls the networks if the node has just begun to need that. It does while its own uplink
// takes the packets for a network that it has not heard of, since it then never gets to search for one.
func (k *Seeker) ReviewUplink() {
	before := k.networks.needed
	k.networks.needed = k.below.Self.BypassesMesh(netip.IPv4Unspecified()) || k.below.Self.BypassesMesh(netip.IPv6Unspecified())
	if !before {
		k.SeekNetworks()
	}
}

// SeekNetworks starts the calls for the networks afresh, if they are needed.
func (k *Seeker) SeekNetworks() {
	if k.networks.needed {
		k.networks.made = 0
		k.networks.timer.Set(firstNetworkCall + k.env.Jitter(firstNetworkCall))
	}
}

func (k *Seeker) callNetworks() {
	calls := &k.networks
	switch {
	case !calls.needed || len(k.below.Links.All()) == 0:
	case k.below.Floods.Originate(&wire.Ask{Direct: true, CallNetworks: true}, 0) == nil:
		calls.timer.Set(time.Second)
	default:
		if calls.made++; calls.made < networkCalls {
			calls.timer.Set(firstCallPause << (2 * (calls.made - 1)))
		}
	}
}

// answerRollCall replies to the first copy of a request that calls this node among others.
func (r *Responder) answerRollCall(f *flood.Flood, a *answer, c flood.Copy) {
	ask, now := f.Statement.Ask, r.env.Clock.Now()
	if ask == nil || a.called {
		return
	}
	a.called = true
	rate := nodeAnswerRate
	if !ask.CallNodes {
		isNetwork := func(p netip.Prefix) bool { return p.Bits() > 0 }
		if rate = networkAnswerRate; !ask.CallNetworks || !slices.ContainsFunc(r.below.Self.Statement().Prefixes, isNetwork) {
			return
		}
	}
	if r.below.Self.Answers(ask) || !r.callers.Allow(now, caller{f.Origin, f.Statement.Epoch, ask.CallNodes}, rate) {
		return
	}
	if !r.allCallers.Allow(now, allAnswersRate) {
		r.env.Out.Drop(output.RateLimited)
		return
	}
	reply := &wire.Reply{Path: c.Path}
	if f.Discovery == nil { // a strategy would take it for the target's reply
		reply.Answers = f.Statement.Seq
	}
	spread := min(answerSpread+answerSpreadPerNode*time.Duration(len(r.below.Peers.All())), longestSpread)
	r.env.Clock.After(r.env.Jitter(spread), func() { r.Answer(c.From, reply) })
}
