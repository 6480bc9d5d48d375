// Package reliable is Jawhar, Trabelsi and Al-Jaroodi, "RAS: A Reliable Routing
// Protocol for Wireless Ad Hoc and Sensor Networks": source routes over the
// relays with the best reliability factors, acknowledged from end to end.
package reliable

import (
	"cmp"
	"slices"
	"time"

	"meshd/internal/proto/route"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/stream"
	"meshd/internal/wire"
)

// Params are what a class chooses (sections 2.3 and 2.8).
type Params struct {
	MinFactor       wire.Factor   // r_min
	MaxNextHops     int           // MAX_NH; zero for no limit
	BackupPaths     int           // BACKUP_PATHS
	Retransmissions int           // MAX_RETRANS_ATTEMPTS
	AckTimeout      time.Duration // INIT_ACK_REC_TOT; measured round trips take over from it
}

// DefaultParams prune only dense floods, and accept every relay.
func DefaultParams() Params {
	return Params{MinFactor: 1, MaxNextHops: 6, BackupPaths: 2, Retransmissions: 4, AckTimeout: 100 * time.Millisecond}
}

// Terms returns a request's terms. Pruning can miss the only path, so each
// retry lets twice as many neighbours through, and the third all of them.
func (p Params) Terms(attempt int) *wire.ReliableTerms {
	t := &wire.ReliableTerms{MinFactor: p.MinFactor, Backups: uint8(p.BackupPaths)}
	if attempt < 2 {
		t.MaxNext = uint8(min(p.MaxNextHops<<attempt, wire.MaxNeighbors))
	}
	return t
}

// Strategy is one node's part in all reliable traffic.
type Strategy struct {
	strategy.Env
	senders   map[wire.StreamID]*Sender
	receivers map[*stream.In]*receiver
	owing     []*receiver // those with packets to acknowledge
}

// New returns the strategy.
func New(env strategy.Env) *Strategy {
	return &Strategy{Env: env, senders: map[wire.StreamID]*Sender{}, receivers: map[*stream.In]*receiver{}}
}

// Reliability returns r_cum, the sum of the factors of a path's relays, and the lowest of them.
func Reliability(path wire.Path) (cumulative int, lowest wire.Factor) {
	lowest = 255
	for _, hop := range path.Hops[:len(path.Hops)-1] {
		cumulative, lowest = cumulative+int(hop.Out.Factor), min(lowest, hop.Out.Factor)
	}
	return cumulative, lowest
}

// PRF returns the path reliability factor: r_cum over the number of relays. A
// path with no relay has none, and beats every other.
func PRF(path wire.Path) (prf float64, ok bool) {
	cumulative, _ := Reliability(path)
	return float64(cumulative) / float64(max(1, len(path.Hops)-1)), len(path.Hops) > 1
}

// tolerance is how much more loss and distrust than the soundest path's a path may have, and still compete on its PRF.
const tolerance = 2 * wire.OneHop

// rank sorts paths by PRF, then by hops. Factors say nothing of link loss, and
// are slow to show a dropper, so paths that are clearly worse in those come last.
func rank[T any](items []T, policy route.Policy, path func(T) wire.Path) {
	if len(items) == 0 {
		return
	}
	flaws := func(item T) wire.Cost { return flawsOf(policy, path(item)) }
	sound := flaws(slices.MinFunc(items, func(a, b T) int { return int(flaws(a) - flaws(b)) })) + tolerance
	merit := func(item T) float64 {
		if prf, ok := PRF(path(item)); ok {
			return prf
		}
		return 256
	}
	slices.SortStableFunc(items, func(a, b T) int {
		return cmp.Or(int(max(flaws(a), sound)-max(flaws(b), sound)), cmp.Compare(merit(b), merit(a)), len(path(a).Hops)-len(path(b).Hops))
	})
}

// flawsOf returns the part of a path's score that is not its length.
func flawsOf(policy route.Policy, path wire.Path) wire.Cost {
	return policy.Score(path) - wire.OneHop*wire.Cost(len(path.Hops))
}

// Relayed keeps the factors up to date for a frame that this node passes on (section 2.7).
func (s *Strategy) Relayed(data *wire.Data, from, next wire.NodeID) {
	c, err := wire.ParseContent(data.Content)
	if err != nil {
		return
	}
	now := s.Clock.Now()
	if c.Sequence.Number != 0 {
		if s.Trust.Relayed(now); next != data.Target {
			s.Trust.Entrusted(next)
		}
	}
	if c.Progress.Next != 0 {
		s.Trust.RelayedAck(now, int(c.Progress.Newly))
		s.Trust.Acknowledged(now, from, int(c.Progress.Newly))
	}
}
