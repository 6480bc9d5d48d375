package multicast

import (
	"cmp"
	"math"
	"slices"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/wire"
)

// Each node chooses its own parent, and says so in every frame that it sends about the flow. Each relay
// lists its children in turn. A node speaks up only where the two disagree (interest.go).

const (
	// suspicion is how long a node keeps away from a parent that has starved it.
	suspicion = time.Minute
	// settleTime is the least time between two changes of parent that only save frames.
	settleTime = 250 * time.Millisecond
	// silentPackets is how many packets in a row must come from others, with no word from the parent, for it to be left.
	silentPackets = 6
	// betterLink is by how much more of a neighbour's frames must be heard for that to decide between two parents.
	betterLink = 0.2
)

// tree is a node's place in a flow's tree.
type tree struct {
	neighbors []*neighbor
	parent    *neighbor
	settled   time.Time // until then, the node leaves its parent only if that fails
	depth     uint8
	wanted    bool

	// The round is the packets since the last flood, for which the parent answers.
	first   uint32
	got     int
	joining bool // the node came to its parent during the round, so the first packet to arrive sets first
	unheard int  // packets since the parent last spoke
}

// neighbor is another node's part in a flow.
type neighbor struct {
	id          wire.NodeID
	wire.Branch           // as it last said
	spoke, told time.Time // when it last gave its Branch, and was last sent this node's
	child       bool
	others      int       // its children besides this node
	servesUs    bool      // it counts this node among them
	mistaken    bool      // and sends it packets, though it is not to
	suspect     time.Time // until when
}

func (n *neighbor) keeps(number uint32) bool { return n.Kept&n.Bit(number) != 0 }

func (f *flow) find(id wire.NodeID) *neighbor {
	if i := slices.IndexFunc(f.neighbors, func(n *neighbor) bool { return n.id == id }); i >= 0 {
		return f.neighbors[i]
	}
	return nil
}

func (f *flow) neighbor(id wire.NodeID) *neighbor {
	n := f.find(id)
	if n == nil {
		n = &neighbor{id: id}
		f.neighbors = append(f.neighbors, n)
	}
	return n
}

// linkTo returns the link on which a neighbour is served, or nil if none works.
func (f *flow) linkTo(n *neighbor) *link.Link {
	if l := f.r.links.To(n.id); l != nil && l.Up() {
		return l
	}
	return nil
}

func (f *flow) mayRelay() bool { return f.source != nil || !f.r.self.Leaf() }

// relays reports whether the node has a child.
func (f *flow) relays() bool {
	return f.mayRelay() && slices.ContainsFunc(f.neighbors, func(n *neighbor) bool { return n.child })
}

// hear notes what came with a copy of a packet, and returns its sender.
func (f *flow) hear(from *link.Link, m *wire.Multicast, p *packet) *neighbor {
	p.noteSender(from.ID.Short(), m.Relays)
	n := f.neighbor(from.ID)
	if n.others = len(m.Children); slices.Contains(m.Children, f.r.self.ID().Short()) {
		n.servesUs, n.others = true, n.others-1
	} else if from == f.linkTo(n) || !from.Multihomed { // it lists its children on each interface apart
		n.servesUs = false
	}
	f.hearBranch(n, m.Branch)
	return n
}

func (f *flow) hearBranch(n *neighbor, b wire.Branch) {
	wasChild := n.child
	n.Branch, n.spoke = b, f.r.env.Clock.Now()
	n.child = b.Wanted && b.Parent == f.r.self.ID().Short() && n.id != f.Origin
	if n == f.parent {
		f.depth, f.unheard = min(n.Depth, math.MaxUint8-1)+1, 0
	}
	if n.child {
		f.sendMissing(n)
	}
	if n.child && !wasChild {
		f.sendLater(n)
	}
}

// settle acts on a frame of a neighbour's, once its packet has been dealt with.
func (f *flow) settle(n *neighbor, m *wire.Multicast) {
	if !m.Packet.Flood && f.prefers(n) {
		f.adopt(n)
	}
	f.review()
	if needless := n != f.parent || !f.wanted; needless && n.servesUs && !m.Packet.Flood {
		f.prune(n)
	}
}

// review works out whether the node wants the flow, and has its parent told what that needs to know.
func (f *flow) review() {
	if wanted := f.source != nil || f.r.listens(f.Group) || f.relays(); wanted != f.wanted {
		f.wanted = wanted
		f.join()
		f.dropGaps(joinWait)
	}
	f.planInterest()
}

func (f *flow) adopt(n *neighbor) {
	if n != f.parent {
		f.parent, f.unheard = n, 0
		f.stayFor(settleTime)
		f.join()
	}
	f.depth = min(n.Depth, math.MaxUint8-1) + 1
}

func (f *flow) stayFor(d time.Duration) {
	if until := f.r.env.Clock.Now().Add(d); until.After(f.settled) {
		f.settled = until
	}
}

// reliable reports whether a neighbour may become the parent.
func (f *flow) reliable(n *neighbor) bool {
	return n.Parent != f.r.self.ID().Short() && f.r.env.Clock.Now().After(n.suspect)
}

// prefers reports whether a neighbour that relays the flow would be a better parent. Children gather at the relays
// with the most children, so that the others fall silent. A relay moves only towards the origin, which rules out loops.
func (f *flow) prefers(n *neighbor) bool {
	old := f.parent
	settling := f.r.env.Clock.Now().Before(f.settled)
	if old == nil || n == old || !f.wanted || settling || !f.reliable(n) || f.relays() && n.Depth >= f.depth {
		return false
	}
	from, to := f.linkTo(old), f.linkTo(n)
	if from == nil || to == nil {
		return to != nil
	}
	if gain := to.Audibility() - from.Audibility(); math.Abs(gain) > betterLink {
		return gain > 0
	}
	return n.others > 0 && cmp.Or(cmp.Compare(n.others, old.others), cmp.Compare(old.Depth, n.Depth), old.id.Compare(n.id)) > 0
}

// supplied notes that a neighbour was the first to bring a packet down the tree.
func (f *flow) supplied(n *neighbor, number uint32) {
	if number >= f.first {
		if f.got++; f.joining {
			f.first, f.joining = number, false
		}
	}
	if n != f.parent {
		f.unheard++
	}
	if orphan := f.parent == nil || f.wanted && f.unheard >= silentPackets; orphan && f.reliable(n) {
		f.adopt(n)
	}
}

func (f *flow) startRound(first uint32) {
	if first > f.first {
		f.first, f.got, f.joining = first, 0, false
	}
}

func (f *flow) join() { f.first, f.got, f.joining = f.latest+1, 0, true }

// starved reports whether the flood with that number ends a round of which the node lacks more than loss and delay explain.
func (f *flow) starved(flood uint32) bool {
	if !f.wanted || flood <= f.first {
		return false
	}
	const tolerated = 10 // one in so many
	due := int64(flood - f.first)
	lacked := due - int64(f.got)
	return lacked >= min(due, 2) && lacked*tolerated > due
}

// lose takes the news that no link to a neighbour works. If that was the parent, a neighbour nearer the origin takes its place.
func (f *flow) lose(id wire.NodeID, forGood bool) {
	n := f.find(id)
	if n == nil {
		return
	}
	if forGood {
		f.neighbors = slices.DeleteFunc(f.neighbors, func(other *neighbor) bool { return other == n })
	}
	if n == f.parent {
		f.parent = nil
		if i := slices.IndexFunc(f.neighbors, func(other *neighbor) bool {
			return !other.spoke.IsZero() && other.Depth < f.depth && f.reliable(other) && f.linkTo(other) != nil
		}); i >= 0 {
			f.adopt(f.neighbors[i])
		}
	}
	f.review()
}
