package wire

import "slices"

// MaxHops is the length of the longest path.
const MaxHops = 40

// Cost is what a link or a path is charged in route selection. A clean link costs OneHop.
type Cost int

// The scale of link costs.
const (
	OneHop Cost = 4
	// Down is the cost of a link that does not answer. A live link costs less.
	Down Cost = 255
)

func (cost *Cost) code(c *coder) {
	b := uint8(min(*cost, Down))
	if u8(c, &b); c.reading {
		*cost = Cost(b)
		c.require(*cost >= OneHop)
	}
}

// Percent is a trust value on the wire, from 0 to 100.
type Percent uint8

// FullTrust is the trust of a node that nothing is known against.
const FullTrust Percent = 100

func (p *Percent) code(c *coder) {
	u8(c, p)
	c.require(*p <= FullTrust)
}

// Factor is RAS's reliability factor. Zero means that it is not known.
type Factor uint8

// Rating is what a node thinks of a neighbour as a next hop.
type Rating struct {
	Cost      Cost
	Trust     Percent
	Probation bool
	// Rumoured says that the neighbour is untried, and that others say it drops packets.
	Rumoured bool
	// Busy says that the neighbour has asked to be gone round, and Refuses that it will not relay for this node.
	Busy, Refuses bool
	// OtherPrefix says that the two have different mesh prefixes, so that the neighbour relays only wrapped packets.
	OtherPrefix bool
	Factor      Factor
	// Quality is the share of frames that arrive. Routes go by Cost; this is for people.
	Quality Share
}

func (r *Rating) code(c *coder) {
	r.Cost.code(c)
	r.Trust.code(c)
	u8(c, &r.Factor)
	u8(c, &r.Quality)
	c.flags(&r.Probation, &r.Busy, &r.Refuses, &r.Rumoured, &r.OtherPrefix)
}

// Hop is a link of a path, and the node that it leads to.
type Hop struct {
	To   NodeID
	Out  Rating // of To, by the node before it
	Back Rating // of the node before it, by To
	MTU  uint16
	// Performance is coded apart, and only in the messages of discovery.
	Performance
}

func (h *Hop) code(c *coder) {
	h.To.code(c)
	h.Out.code(c)
	h.Back.code(c)
	u16(c, &h.MTU)
	c.require(h.MTU >= MinMTU)
}

// MinMTU is the smallest frame size that a link must carry, which is IPv6's.
const MinMTU = 1280

// Path leads from one node over rated hops to another, and visits no node twice.
type Path struct {
	From NodeID
	Hops []Hop
}

func (p *Path) code(c *coder) {
	p.From.code(c)
	list(c, &p.Hops, MaxHops)
	if c.reading {
		c.require(!p.Route().Loops())
	}
}

// Node returns the node that i hops reach.
func (p Path) Node(i int) NodeID {
	if i == 0 {
		return p.From
	}
	return p.Hops[i-1].To
}

// End returns the path's last node.
func (p Path) End() NodeID { return p.Node(len(p.Hops)) }

// Index returns after how many hops the path reaches id, or -1.
func (p Path) Index(id NodeID) int {
	for i := range len(p.Hops) + 1 {
		if p.Node(i) == id {
			return i
		}
	}
	return -1
}

// Route returns the path's nodes, both ends included.
func (p Path) Route() Route {
	route := make(Route, len(p.Hops)+1)
	for i := range route {
		route[i] = p.Node(i)
	}
	return route
}

// Crosses reports whether the path goes from one node straight to the other.
func (p Path) Crosses(from, to NodeID) bool {
	i := p.Index(from)
	return i >= 0 && i < len(p.Hops) && p.Hops[i].To == to
}

// SameNodes reports whether two paths differ in their ratings at most.
func (p Path) SameNodes(other Path) bool {
	return p.From == other.From && slices.EqualFunc(p.Hops, other.Hops, func(a, b Hop) bool { return a.To == b.To })
}

// After returns a copy of what is left of the path after i hops.
func (p Path) After(i int) Path { return Path{From: p.Node(i), Hops: slices.Clone(p.Hops[i:])} }

// Then returns a copy of the path that goes on over more hops.
func (p Path) Then(hops ...Hop) Path { return Path{From: p.From, Hops: slices.Concat(p.Hops, hops)} }

// Valid reports whether the path could be sent: it is short enough and has no loop.
func (p Path) Valid() bool { return len(p.Hops) <= MaxHops && !p.Route().Loops() }

// Reversed returns the same links, walked from the other end. Their load that way is not known.
func (p Path) Reversed() Path {
	back := Path{From: p.End(), Hops: make([]Hop, len(p.Hops))}
	for i, hop := range p.Hops {
		hop.To, hop.Out, hop.Back, hop.Speed, hop.SpeedBack = p.Node(i), hop.Back, hop.Out, hop.SpeedBack, hop.Speed
		hop.Share = 0
		back.Hops[len(p.Hops)-1-i] = hop
	}
	return back
}

// MTU returns the size of the largest frame that every link carries.
func (p Path) MTU() int {
	mtu := 0xffff
	for _, hop := range p.Hops {
		mtu = min(mtu, int(hop.MTU))
	}
	return mtu
}

// Route is the nodes that a message visits, from its origin on. No node is in
// it twice, so each finds its own place.
type Route []NodeID

func (r *Route) code(c *coder) {
	list(c, (*[]NodeID)(r), MaxHops+1)
	c.require(len(*r) > 0 && !r.Loops() && !slices.Contains(*r, NodeID{}))
}

// Loops reports whether a node is in the route twice.
func (r Route) Loops() bool {
	for i, id := range r {
		if slices.Contains(r[:i], id) {
			return true
		}
	}
	return false
}

// Reversed returns a copy of the route, backwards.
func (r Route) Reversed() Route {
	back := slices.Clone(r)
	slices.Reverse(back)
	return back
}

// Step places self in the route. ok is false unless self comes right after
// from. next is zero where the route ends.
func (r Route) Step(from, self NodeID) (next NodeID, ok bool) {
	i := slices.Index(r, self)
	if i < 1 || r[i-1] != from {
		return NodeID{}, false
	}
	if i+1 < len(r) {
		next = r[i+1]
	}
	return next, true
}
