package witness

import (
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const (
	maxWatchedReplies = 64
	replyWait         = 500 * time.Millisecond
	// replyChance is the least benefit of the doubt for a reply: the relay's
	// own link back may have just gone, and no inquiry can tell.
	replyChance = 0.05
)

// watchedReply is a route reply that a neighbour should pass on. These make up
// the control forwarding ratio.
type watchedReply struct {
	token uint32
	via   *link.Link
}

// Forward delivers a reply to a relay, and listens for the relay to pass it on.
func (w *Witness) Forward(via *link.Link, reply *wire.Reply) {
	if len(w.replies) == maxWatchedReplies {
		w.replies = slices.Delete(w.replies, 0, 1)
	}
	watched := &watchedReply{reply.Token, via}
	w.replies = append(w.replies, watched)
	via.DeliverThen(reply, func() {
		w.Clock.After(replyWait, func() {
			i := slices.Index(w.replies, watched)
			if i < 0 {
				return
			}
			w.replies = slices.Delete(w.replies, i, i+1)
			if w.Overhears(via) && via.Up() && !via.Multihomed && w.sampler.fallback.thinnest(w.Clock.Now().Add(-2*replyWait)) == 0 {
				w.observe(via, trust.Control, true, max(replyChance, 1-via.Audibility()))
			}
		})
	})
}

// OverheardControl notes a watched control frame that a neighbour sent to
// somebody else. Even a relay that forwards no data thus shows that it can be heard.
func (w *Witness) OverheardControl(token uint32, from *link.Link) {
	w.hearOf(from)
	w.sampler.keepReviewing()
	w.sampler.charge(nil, 1)
	w.replies = slices.DeleteFunc(w.replies, func(r *watchedReply) bool {
		if *r != (watchedReply{token, from}) {
			return false
		}
		w.observe(from, trust.Control, false, max(replyChance, 1-from.Audibility()))
		return true
	})
}
