package wire

import "encoding/binary"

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

	idSize = len(NodeID{})
	// SealSize is the size of the end-to-end tag that ends a data frame.
	SealSize = 16
)

// Data is a wrapped packet, read in place: its slices point into the frame.
// Relays pass it on unchanged.
type Data struct {
	Stream         StreamID
	Number         uint32
	Origin, Target NodeID
	relays         []byte
	// Content is what the ends exchange: see ParseContent.
	Content []byte
	Seal    []byte
}

// ParseData reads an opened frame of KindData. It does not look for loops: see Loops.
func ParseData(frame []byte) (Data, error) {
	if len(frame) < relaysOffset {
		return Data{}, ErrMalformed
	}
	content, seal := relaysOffset+idSize*int(frame[countOffset]), len(frame)-SealSize
	if content > seal {
		return Data{}, ErrMalformed
	}
	return Data{
		Stream:  StreamID(binary.BigEndian.Uint64(frame[StreamOffset:])),
		Number:  binary.BigEndian.Uint32(frame[NumberOffset:]),
		Origin:  NodeID(frame[originOffset:]),
		Target:  NodeID(frame[targetOffset:]),
		relays:  frame[relaysOffset:content],
		Content: frame[content:seal],
		Seal:    frame[seal:],
	}, nil
}

// Hops returns the length of the source route.
func (d *Data) Hops() int { return len(d.relays)/idSize + 1 }

// Node returns the node that i hops of the source route reach.
func (d *Data) Node(i int) NodeID {
	switch i {
	case 0:
		return d.Origin
	case d.Hops():
		return d.Target
	}
	return NodeID(d.relays[(i-1)*idSize:])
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

// DataOverhead returns what a data frame adds to its content on a path of that many hops.
func DataOverhead(hops int) int { return relaysOffset + idSize*(hops-1) + SealSize }

// AppendData appends a data frame up to the end of its content. The caller
// must then append the seal.
func AppendData(b []byte, stream StreamID, number uint32, path Path, content []byte) []byte {
	b = appendHeader(b, KindData, DataOverhead(len(path.Hops))+len(content))
	b = binary.BigEndian.AppendUint64(b, uint64(stream))
	b = binary.BigEndian.AppendUint32(b, number)
	target, relays := path.End(), path.Hops[:len(path.Hops)-1]
	b = append(append(b, path.From[:]...), target[:]...)
	b = append(b, byte(len(relays)))
	for i := range relays {
		b = append(b, relays[i].To[:]...)
	}
	return append(b, content...)
}
