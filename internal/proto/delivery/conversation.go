// Package delivery decides, at a flow's source, whether receipts prove that the
// flow arrives. It picks the packets to ask about and weighs the answers.
//
// Each conversation is judged by itself as well as in the sum, so that a relay
// cannot hide the loss of one among the success of others. No excuse enters
// here: only what the source sent, what the destination saw, and the loss that the
// path's links advertised, which the path has already paid for in being ranked.
package delivery

import (
	"cmp"
	"slices"
	"time"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

const (
	maxConversations = 64
	// PerConversation is how many packets of one conversation a query asks about, and perQuery how many in all.
	PerConversation = 8
	perQuery        = 16
	// fastGap is the spacing of packets from which a conversation fills every query.
	fastGap = 30 * time.Millisecond
	// TimeoutGap is a pause in a TCP connection that only a retransmission timeout, or an idle program, explains.
	TimeoutGap = 150 * time.Millisecond
)

// Item is a packet that the source may ask about.
type Item struct {
	sample.Sample
	At      time.Time
	Route   wire.Route // the way that it should have gone; shared, and never changed
	Loss    float64    // what the links of that route say that they lose
	Bucket  uint8      // see sample.Rule
	Lost    bool
	Timeout bool // it was sent after waiting in vain, so its loss is the second in a row
	Request Request

	of      *conversation
	fast    bool // it followed another of its conversation closely
	opening bool // it is the first of its conversation

	// doubtful says that the sight of it proves little: it is only the first fragment
	// of a packet, or TCP keeps sending it although it is said to arrive.
	doubtful bool
}

// Request marks a packet that is of no use unless its destination's answer comes back, as a handshake's is.
// It counts as lost while there is none, so a relay gains nothing by dropping the answer in its place.
type Request struct {
	Answered *bool // nil for any other packet
	TimedOut bool  // see Item.Timeout
}

// Unanswered reports whether a packet is a request that still waits.
func (r Request) Unanswered() bool { return r.Answered != nil && !*r.Answered }

// priority orders the packets of a conversation for asking about. Ranks are secret, so the choice is
// too; and the higher a packet's rank, the more surely the destination has sampled it.
func (i *Item) priority() int {
	if i.Timeout || i.opening {
		return 1 << 8
	}
	return int(i.Rank)
}

type conversationKey struct {
	src, dst [16]byte
	protocol ip.Protocol
	ports    [2]uint16
	requests bool
}

// conversation is the packets between two ports, in one direction.
type conversation struct {
	key     conversationKey
	last    time.Time // of the latest packet seen
	asked   time.Time
	thinned bool // not every packet was seen then
	waiting []Item

	// Of TCP: the end of the data sent so far, and where the latest timeouts began to repeat it.
	sent, repeated uint32
	timeouts       int

	tally
	run      run
	unproven unproven
}

// Sent shows the judge a packet that has left. p is nil for one that is not IP. thinned says that the judge is
// shown only a sample of such packets. If the packet is worth asking about, Sent returns an item for the caller to complete at once.
func (j *Judge) Sent(now time.Time, p *ip.Packet, rank uint8, thinned bool) *Item {
	c := j.conversationOf(keyOf(p))
	item := Item{Sample: sample.Sample{Rank: rank}, At: now, of: c, opening: c.last.IsZero(), fast: thinned || now.Sub(c.last) < fastGap}
	if p != nil {
		item.Timeout = c.timedOut(now, p)
		item.doubtful = j.Plain && (p.Fragment || item.Timeout && c.timeouts > 1)
		j.tcp = j.tcp || p.Protocol == ip.TCP
	}
	c.thinned = thinned
	return j.offer(item)
}

// SentRequest is Sent for a request. Those are a conversation of their own.
func (j *Judge) SentRequest(now time.Time, r Request, rank uint8) *Item {
	c := j.conversationOf(conversationKey{requests: true})
	return j.offer(Item{Sample: sample.Sample{Rank: rank}, At: now, of: c, fast: now.Sub(c.last) < fastGap, Timeout: r.TimedOut, Request: r})
}

func (j *Judge) offer(item Item) *Item {
	c := item.of
	c.last = item.At
	j.offered++
	if len(c.waiting) == PerConversation {
		least := 0
		for i := range c.waiting {
			if c.waiting[i].priority() < c.waiting[least].priority() {
				least = i
			}
		}
		if item.priority() <= c.waiting[least].priority() {
			return nil
		}
		c.waiting = slices.Delete(c.waiting, least, least+1)
	}
	c.waiting = append(c.waiting, item)
	j.pressing = j.pressing || item.Timeout
	return &c.waiting[len(c.waiting)-1]
}

func keyOf(p *ip.Packet) (key conversationKey) {
	if p != nil {
		key = conversationKey{src: p.Src.As16(), dst: p.Dst.As16(), protocol: p.Protocol}
		key.ports[0], key.ports[1], _ = p.Ports()
	}
	return key
}

func (j *Judge) conversationOf(key conversationKey) *conversation {
	if j.latest != nil && j.latest.key == key {
		return j.latest
	}
	i := slices.IndexFunc(j.conversations, func(c *conversation) bool { return c.key == key })
	if i >= 0 {
		j.latest = j.conversations[i]
		return j.latest
	}
	j.latest = &conversation{key: key}
	if len(j.conversations) == maxConversations { // one that is losing packets goes last
		idlest := slices.MinFunc(j.conversations, func(a, b *conversation) int {
			return cmp.Or(min(a.run.losses, 1)-min(b.run.losses, 1), a.last.Compare(b.last))
		})
		j.conversations = slices.DeleteFunc(j.conversations, func(c *conversation) bool { return c == idlest })
	}
	j.conversations = append(j.conversations, j.latest)
	return j.latest
}

// timedOut follows a TCP connection, and reports whether a segment is a retransmission after a timeout. Of a
// thinned connection the original was probably not seen, so there the first segment after a pause is taken for one.
func (c *conversation) timedOut(now time.Time, p *ip.Packet) bool {
	seq, size := p.Sequence()
	if size == 0 {
		return false
	}
	first := c.last.IsZero()
	again := !first && int32(seq-c.sent) < 0
	if !again {
		c.sent = seq + size
	}
	if paused := !first && now.Sub(c.last) >= TimeoutGap; !paused || !again && !c.thinned {
		return false
	}
	if seq != c.repeated {
		c.repeated, c.timeouts = seq, 0
	}
	c.timeouts++
	return true
}

// Oldest returns when the oldest packet that waits to be asked about was sent, if there is one.
func (j *Judge) Oldest() (at time.Time, ok bool) {
	for _, c := range j.conversations {
		if len(c.waiting) > 0 && (!ok || c.waiting[0].At.Before(at)) {
			at, ok = c.waiting[0].At, true
		}
	}
	return at, ok
}

// Pick takes the packets for one query, oldest first, from those sent between two moments. The
// conversations take turns: first those that are losing packets, then those that have waited longest.
func (j *Judge) Pick(from, until time.Time) (picked []Item) {
	order := slices.Clone(j.conversations)
	slices.SortStableFunc(order, func(a, b *conversation) int {
		return cmp.Or(min(b.run.losses, 1)-min(a.run.losses, 1), a.asked.Compare(b.asked))
	})
	// The destination says how thinly it sampled since the oldest packet that it is asked
	// about. So a retransmission after a pause is not asked about with the bulk before it.
	expired := from
	for _, c := range order {
		if i := slices.IndexFunc(c.waiting, func(i Item) bool { return i.Timeout }); i >= 0 && !c.waiting[i].At.After(until) {
			c.waiting = slices.Delete(c.waiting, 0, i)
			if from.Equal(expired) {
				from = c.waiting[0].At
			}
		}
	}
	for range PerConversation {
		for _, c := range order {
			c.waiting = slices.DeleteFunc(c.waiting, func(i Item) bool { return i.At.Before(expired) })
			i := slices.IndexFunc(c.waiting, func(i Item) bool { return !i.At.Before(from) && !i.At.After(until) })
			if i >= 0 && len(picked) < perQuery {
				picked, c.asked = append(picked, c.waiting[i]), until
				c.waiting = slices.Delete(c.waiting, i, i+1)
			}
		}
	}
	j.rate = float64(j.offered) / until.Sub(j.picked).Seconds()
	j.offered, j.picked = 0, until
	j.pressing = slices.ContainsFunc(order, func(c *conversation) bool {
		return slices.ContainsFunc(c.waiting, func(i Item) bool { return i.Timeout })
	})
	slices.SortStableFunc(picked, func(a, b Item) int { return a.At.Compare(b.At) })
	return picked
}
