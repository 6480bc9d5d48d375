package wire

import "net/netip"

// Request is AOTDV's RREQ. Without an Ask it only spreads Origin's statement.
type Request struct {
	Origin *Statement
	// Path leads from the origin to the sender. Its length is the paper's
	// HopCounter, and its lowest trust the paper's ActualTrust.
	Path Path
	// Beyond is the paper's DestSequenceNo: some node on the path can only use
	// a reply with a higher sequence number. Zero asks for nothing.
	Beyond SeqNo
	// Degraded rates the neighbours that the sender does not fully trust. A
	// broadcast has no one next hop, so the receiver rates its own hop from them.
	Degraded []NeighborRating
	// Next is RAS's NH list: in a reliable request, who may pass it on.
	Next []NeighborRating
	// Bid is present in a priced request.
	Bid *Bid
}

// NeighborRating is the sender's opinion of one neighbour.
type NeighborRating struct {
	ID     ShortID
	Rating Rating
}

func (d *NeighborRating) code(c *coder) {
	d.ID.code(c)
	d.Rating.code(c)
}

func (*Request) recordType() RecordType { return typeRequest }

func (r *Request) code(c *coder) {
	c.statement(&r.Origin)
	r.Path.code(c)
	u64(c, &r.Beyond)
	list(c, &r.Degraded, MaxNeighbors)
	list(c, &r.Next, MaxNeighbors)
	optional(c, &r.Bid)
	r.Path.codePerformance(c)
	c.require(r.Origin != nil && r.Origin.Key.ID() == r.Path.From)
}

// Distance is the best that a node has ever claimed for its route to a
// destination. Distances fall strictly along a kernel route, so it cannot loop.
type Distance struct {
	Seq  SeqNo
	Hops uint8
}

// Less reports whether d is fresher than other, or as fresh and shorter.
func (d Distance) Less(other Distance) bool {
	return d.Seq > other.Seq || d.Seq == other.Seq && d.Hops < other.Hops
}

func (d *Distance) code(c *coder) {
	u64(c, &d.Seq)
	u8(c, &d.Hops)
}

// Reply is AOTDV's RREP. It travels Path backwards, and each node renews the
// rating of its own next hop.
type Reply struct {
	Token uint32 // the same on every hop, so that the reply can be overheard
	// Renew makes each relay base its distance on this path.
	Renew bool
	// Fork lets one relay copy the reply onto a second path back.
	Fork bool
	// Taken says that plain packets given to the sender do follow the rest of Path.
	Taken bool
	// Unasked says that the target has sent the reply along a guessed path, and wants one back.
	Unasked  bool
	Answers  SeqNo // of the request; zero for a Fetch
	Target   *Statement
	Path     Path     // from the asker to the target
	Distance Distance // the sender's
	// Quotes are what the relays passed so far charge, in a reply to a priced request. The nearest is first.
	Quotes []Quote
	// Manager is the key of the last manager passed, in a reply that opens a split path.
	Manager *PublicKey
}

func (*Reply) recordType() RecordType { return typeReply }

func (r *Reply) code(c *coder) {
	u32(c, &r.Token)
	c.flags(&r.Renew, &r.Fork, &r.Taken, &r.Unasked)
	u64(c, &r.Answers)
	c.statement(&r.Target)
	r.Path.code(c)
	r.Distance.code(c)
	list(c, &r.Quotes, MaxPricedHops)
	optional(c, &r.Manager)
	r.Path.codePerformance(c)
	c.require(r.Target != nil && r.Target.Key.ID() == r.Path.End() && r.Distance.Seq <= r.Target.Seq)
}

// Fetch asks the last node of Route for a Reply along it, without a flood.
type Fetch struct {
	Route Route
	Path  Path // the part of Route travelled so far, rated
	// Beyond, if not zero, asks for a sequence number above it.
	Beyond SeqNo
	// Known, if present, is a statement of the target's. It proves to a target
	// that has forgotten its sequence number how high that was.
	Known *Statement
	// Follow lets each relay change the rest of Route to the way that it sends
	// plain packets. Beyond implies it.
	Follow bool
}

func (*Fetch) recordType() RecordType { return typeFetch }

func (f *Fetch) code(c *coder) {
	f.Route.code(c)
	f.Path.code(c)
	u64(c, &f.Beyond)
	c.statement(&f.Known)
	c.flags(&f.Follow)
	f.Path.codePerformance(c)
}

// Update tells a neighbour that sends traffic through the sender where that
// traffic now goes. Without a Target it is AOTDV's RERR: nowhere.
type Update struct {
	Address  netip.Addr // one of the destination's
	Target   *Statement
	Path     Path // from the sender to the destination
	Distance Distance
}

func (*Update) recordType() RecordType { return typeUpdate }

func (u *Update) code(c *coder) {
	c.addr(&u.Address)
	c.statement(&u.Target)
	if u.Target != nil {
		u.Path.code(c)
		u.Distance.code(c)
		u.Path.codePerformance(c)
		c.require(u.Target.Key.ID() == u.Path.End() && u.Distance.Seq <= u.Target.Seq)
	}
}

// Broken goes back to the origin of a source-routed frame that the first node
// of Route could not pass on to Next.
type Broken struct {
	Route Route
	Next  NodeID
	// Busy says that the frame did go on, but that Next has asked to be gone round.
	Busy bool
}

func (*Broken) recordType() RecordType { return typeBroken }

func (b *Broken) code(c *coder) {
	b.Route.code(c)
	b.Next.code(c)
	c.flags(&b.Busy)
}
