package flood

import (
	"bytes"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/wire"
)

// nearestRelays is how many hops back floods are rationed.
const nearestRelays = 4

var originRate = clock.Rate{PerSecond: 25, Burst: 80}

// origin is what is remembered of the floods that one peer began.
type origin struct {
	seen   identity.Window // by sequence number
	bucket clock.Bucket
}

type relayOn struct {
	via   *link.Link
	relay wire.NodeID
}

// Forget drops what is remembered of a peer's floods.
func (r *Flooder) Forget(p *peers.Peer) { delete(r.origins, p) }

// admit opens a flood for the first copy of a request, if that is fresh, genuine and within its rations.
func (r *Flooder) admit(from *link.Link, request *wire.Request) *Flood {
	s := request.Origin
	if r.replayed(from, request) {
		r.env.Out.Drop(output.Replayed)
		return nil
	}
	if !r.rationed(from, request.Path) {
		r.env.Out.Drop(output.RateLimited)
		return nil
	}
	p := r.peers.Learn(from, s)
	// Learn does not check a statement that a newer one has overtaken.
	if p == nil || !bytes.Equal(s.Body, p.Statement.Body) && !r.peers.Verify(from, s) {
		return nil
	}
	if s.Seq == p.Statement.Seq {
		s = p.Statement // the signature in this copy may not have been checked
	}
	o := r.origins[p]
	if o == nil {
		o = new(origin)
		r.origins[p] = o
	}
	o.seen.Accept(uint64(s.Seq))
	if !o.bucket.Allow(r.env.Clock.Now(), originRate) {
		r.env.Out.Drop(output.RateLimited)
		return nil
	}
	return r.open(s, from.Medium())
}

func (r *Flooder) replayed(from *link.Link, request *wire.Request) bool {
	p, seq := r.peers.ByID(request.Path.From), request.Origin.Seq
	if p == nil {
		return false
	}
	if seq+identity.WindowSize >= p.Statement.Seq {
		o := r.origins[p]
		return o != nil && !o.seen.Fresh(uint64(seq))
	}
	if self := r.self.ID(); request.Path.Index(self) < 0 {
		r.events.Outdated(p, from, append(wire.Route{self}, request.Path.Route().Reversed()...))
	}
	return true
}

// rationed charges a new flood to the last few nodes that it came through.
// Identities are free, so a limit for each origin is not enough. The farther
// back a node is, the smaller its ration, so that whatever one node lets
// through leaves room on every link after it.
func (r *Flooder) rationed(from *link.Link, path wire.Path) bool {
	for back := min(nearestRelays, len(path.Hops)+1); back >= 1; back-- {
		rate := clock.Rate{PerSecond: 120 / float64(back), Burst: 480 / back}
		if !r.rations.Allow(r.env.Clock.Now(), relayOn{from, path.Node(len(path.Hops) + 1 - back)}, rate) {
			return false
		}
	}
	return true
}
