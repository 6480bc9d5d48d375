package wire

import "encoding/binary"

// The records of a data frame's content.
const (
	typePacket = mustUnderstand | 1
	typeHalf   = mustUnderstand | 2
)

// Sizes that records add to a content.
const (
	PacketOverhead = recordHead
	HalfOverhead   = 3
)

// Content is what the two ends of a stream exchange in one data frame. It is
// read and written without allocating, and Packet points into the frame.
type Content struct {
	Packet []byte // an IP packet, or half of one
	Half   Half
}

// Half marks a part of a packet that was too large for its path.
type Half struct {
	Part uint8  // 1 or 2; 0 for a whole packet
	ID   uint16 // the same in both halves
}

// Append appends the content's records.
func (c *Content) Append(b []byte) []byte {
	head := func(t RecordType, size int) { b = append(b, byte(t), byte(size>>8), byte(size)) }
	switch {
	case c.Half.Part != 0:
		head(typeHalf, HalfOverhead+len(c.Packet))
		b = append(binary.BigEndian.AppendUint16(append(b, c.Half.Part), c.Half.ID), c.Packet...)
	case len(c.Packet) > 0:
		head(typePacket, len(c.Packet))
		b = append(b, c.Packet...)
	}
	return b
}

// ParseContent reads the content of a data frame.
func ParseContent(b []byte) (Content, error) {
	var c Content
	for len(b) > 0 {
		t, value, rest, err := nextRecord(b)
		switch {
		case err != nil:
			return Content{}, err
		case t == typePacket:
			c.Packet, c.Half = value, Half{}
		case t == typeHalf:
			if len(value) <= HalfOverhead || value[0] != 1 && value[0] != 2 {
				return Content{}, ErrMalformed
			}
			c.Packet, c.Half = value[HalfOverhead:], Half{value[0], binary.BigEndian.Uint16(value[1:])}
		case t&mustUnderstand != 0:
			return Content{}, ErrUnsupported
		}
		b = rest
	}
	return c, nil
}
