package wire

import "slices"

// Serial orders one node's lists. It wraps.
type Serial uint16

// After reports whether s is the later of the two.
func (s Serial) After(other Serial) bool { return int16(s-other) > 0 }

// LinkList is the links that a node says it has. It is not signed.
type LinkList struct {
	Node   ShortID
	Serial Serial
	Leaf   bool // the node relays for nobody
	Links  []LinkTo
}

// LinkTo is one link of a LinkList.
type LinkTo struct {
	ID ShortID
	// Cost counts loss and delay, and whether the node would go round that neighbour.
	Cost  Cost
	Speed Speed
}

// Size returns how many bytes the list adds to News.
func (l LinkList) Size() int { return 8 + 6*len(l.Links) }

// Has reports whether the list has a link to a node.
func (l LinkList) Has(id ShortID) bool {
	return slices.ContainsFunc(l.Links, func(to LinkTo) bool { return to.ID == id })
}

// Like reports whether two lists have the same links, at costs and speeds that are within a factor of three.
func (l LinkList) Like(other LinkList) bool {
	return l.Leaf == other.Leaf && slices.EqualFunc(l.Links, other.Links, func(a, b LinkTo) bool {
		const threefold = 19 // steps of speed
		alike := a.Cost < 3*b.Cost && b.Cost < 3*a.Cost && max(a.Speed, b.Speed)-min(a.Speed, b.Speed) < threefold
		return a.ID == b.ID && alike
	})
}

func (l *LinkTo) code(c *coder) {
	l.ID.code(c)
	l.Cost.code(c)
	u8(c, &l.Speed)
}

func (l *LinkList) code(c *coder) {
	l.Node.code(c)
	u16(c, &l.Serial)
	c.flags(&l.Leaf)
	list(c, &l.Links, MaxNeighbors)
}
