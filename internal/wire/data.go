package wire

import (
	"encoding/binary"
	"slices"
)

// StreamID names one sequence of wrapped packets from an origin to a target.
// It is random, and is never used again.
type StreamID uint64

// Where a data frame has its fields.
const (
	StreamOffset = HeaderSize
	NumberOffset = StreamOffset + 8
	originOffset = NumberOffset + 4
	targetOffset = originOffset + idSize
	countOffset  = targetOffset + idSize
	relaysOffset = countOffset + 1

	idSize   = len(NodeID{})
	pairSize = 8
	// SealSize is the size of the end-to-end tag that ends a data frame.
	SealSize = 16
)

// Segment says which path pair of the split strategy a data frame travels, and which way.
type Segment struct {
	Pair   SeqNo // of the request that opened it; zero for a frame that is not on a path pair
	Return bool
}

// The top bits of a data frame's count of nodes.
const (
	segmented = 0x80
	returning = 0x40
)

// Data is a wrapped packet, read in place: its slices point into the frame.
// Relays pass it on unchanged, and segment managers change only its route.
type Data struct {
	Stream         StreamID
	Number         uint32
	Origin, Target NodeID
	// Segment is set if the route is one segment of a split path.
	Segment
	route []byte // the relays; or for a segment, all its nodes
	// Content is what the ends exchange: see ParseContent.
	Content []byte
	Seal    []byte // follows Content in memory
}

// ParseData reads an opened frame of KindData. It does not look for loops: see Loops.
func ParseData(frame []byte) (Data, error) {
	if len(frame) < relaysOffset {
		return Data{}, ErrMalformed
	}
	form := frame[countOffset]
	routeEnd, seal := relaysOffset+idSize*int(form&^(segmented|returning)), len(frame)-SealSize
	content := routeEnd
	if form&segmented != 0 {
		content += pairSize
	}
	if content > seal {
		return Data{}, ErrMalformed
	}
	d := Data{
		Stream:  StreamID(binary.BigEndian.Uint64(frame[StreamOffset:])),
		Number:  binary.BigEndian.Uint32(frame[NumberOffset:]),
		Origin:  NodeID(frame[originOffset:]),
		Target:  NodeID(frame[targetOffset:]),
		route:   frame[relaysOffset:routeEnd],
		Content: frame[content:seal],
		Seal:    frame[seal:],
	}
	if form&segmented != 0 {
		d.Segment = Segment{SeqNo(binary.BigEndian.Uint64(frame[routeEnd:])), form&returning != 0}
		if d.Pair == 0 || len(d.route) < 2*idSize {
			return Data{}, ErrMalformed
		}
	}
	return d, nil
}

// Clone returns a copy that does not point into the frame.
func (d *Data) Clone() Data {
	c, sealed := *d, slices.Concat(d.Content, d.Seal)
	c.route, c.Content, c.Seal = slices.Clone(d.route), sealed[:len(d.Content)], sealed[len(d.Content):]
	return c
}

// Hops returns the length of the source route.
func (d *Data) Hops() int {
	if d.Pair != 0 {
		return len(d.route)/idSize - 1
	}
	return len(d.route)/idSize + 1
}

// Node returns the node that i hops of the source route reach.
func (d *Data) Node(i int) NodeID {
	switch {
	case d.Pair != 0:
		return NodeID(d.route[i*idSize:])
	case i == 0:
		return d.Origin
	case i == d.Hops():
		return d.Target
	}
	return NodeID(d.route[(i-1)*idSize:])
}

// Index returns after how many hops the source route reaches id, or -1.
func (d *Data) Index(id NodeID) int {
	for i := range d.Hops() + 1 {
		if d.Node(i) == id {
			return i
		}
	}
	return -1
}

// Loops reports whether the source route is too long or visits a node twice.
func (d *Data) Loops() bool {
	if d.Hops() > MaxHops {
		return true
	}
	for i := 1; i <= d.Hops(); i++ {
		if d.Index(d.Node(i)) != i {
			return true
		}
	}
	return false
}

// Route returns a copy of the source route's first hops.
func (d *Data) Route(hops int) Route {
	route := make(Route, hops+1)
	for i := range route {
		route[i] = d.Node(i)
	}
	return route
}

// Overhead returns what a data frame adds to its content on a route of that many hops.
func (s Segment) Overhead(hops int) int {
	if s.Pair != 0 {
		return relaysOffset + idSize*(hops+1) + pairSize + SealSize
	}
	return relaysOffset + idSize*(hops-1) + SealSize
}

// AppendData appends a data frame with d's fields and the given route, up to
// the end of its content. The caller must then append the seal.
func AppendData(b []byte, d *Data, route *Path) []byte {
	hops := len(route.Hops)
	b = appendHeader(b, KindData, d.Overhead(hops)+len(d.Content))
	b = binary.BigEndian.AppendUint64(b, uint64(d.Stream))
	b = binary.BigEndian.AppendUint32(b, d.Number)
	b = append(append(b, d.Origin[:]...), d.Target[:]...)
	first, last, form := 1, hops-1, byte(0)
	if d.Pair != 0 {
		if first, last, form = 0, hops, segmented; d.Return {
			form |= returning
		}
	}
	b = append(b, form|byte(last-first+1))
	for i := first; i <= last; i++ {
		id := route.Node(i)
		b = append(b, id[:]...)
	}
	if d.Pair != 0 {
		b = binary.BigEndian.AppendUint64(b, uint64(d.Pair))
	}
	return append(b, d.Content...)
}

// OnlyAcknowledges reports whether the frame has a Progress, and nothing that its target would hand on.
func (d *Data) OnlyAcknowledges() bool {
	c, _ := ParseContent(d.Content)
	if c.Progress.Next == 0 || c.Private() {
		return false
	}
	_, encrypted := d.Encrypted()
	return !encrypted
}

// Routed reports whether the frame's source route is meant to be the route of plain packets: see Sequence.
func (d *Data) Routed() bool {
	c, _ := ParseContent(d.Content)
	return c.Sequence.Routed && d.Pair == 0
}
