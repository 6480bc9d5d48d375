package wire

import "net/netip"

// Multicasts says that the node takes and relays the messages of this file.
const Multicasts Abilities = 1 << 3

const (
	typeMulticast RecordType = 80
	typePart      RecordType = 81
	typeInterest  RecordType = 82
)

// Limits on multicast messages.
const (
	// MaxRelays is how many earlier transmitters a flooded packet names.
	MaxRelays = 12
	// MaxParts is enough for the largest Multicast, on the smallest MTU and with the most tags.
	MaxParts = 3
	// PartOverhead is what a Part record adds to its bytes.
	PartOverhead = recordHead + 2 + 1 + 1 + 2
	// BitmapSize is how many packets each bitmap of a Branch covers.
	BitmapSize = 64
)

// CarriesMulticast reports whether an opened frame holds a multicast packet, or a part of one.
func CarriesMulticast(frame []byte) bool {
	if len(frame) <= controlHead || Kind(frame[1]) != KindUnicast && Kind(frame[1]) != KindBroadcast {
		return false
	}
	first := RecordType(frame[controlHead])
	return first == typeMulticast || first == typePart
}

// GroupFlow names the packets that one node sends to one group, since it last began to number them.
type GroupFlow struct {
	Origin NodeID
	Group  netip.Addr
	// Stream is higher in each later flow of the origin's. It starts from the origin's sequence number, so a restart raises it too.
	Stream SeqNo
}

func (f *GroupFlow) code(c *coder) {
	f.Origin.code(c)
	c.addr(&f.Group)
	u64(c, &f.Stream)
	c.require(f.Group.IsMulticast())
}

// GroupPacket is a multicast packet as its origin signed it. Relays pass Body on byte for byte. It is never changed, and may be shared.
type GroupPacket struct {
	GroupFlow
	Number uint32
	// Flood sends it to every node, and not only down the flow's tree.
	// Survey marks a flood that checks the tree, in which no relay counts on a single other.
	Flood, Survey bool
	// Recent is how many of the packets before it are young enough for a node that is new to the flow.
	Recent uint8
	// Payload is an IP packet. A flood that only calls new listeners has none.
	Payload []byte

	Body      []byte // the fields above, as signed
	Signature Signature
}

func (p *GroupPacket) codeBody(c *coder) {
	p.GroupFlow.code(c)
	u32(c, &p.Number)
	c.flags(&p.Flood, &p.Survey)
	u8(c, &p.Recent)
	c.blob(&p.Payload)
	c.require(uint32(p.Recent) <= p.Number && (p.Flood || !p.Survey))
}

// Encode fills in Body, ready for signing.
func (p *GroupPacket) Encode() {
	var c coder
	p.codeBody(&c)
	p.Body = c.buf
}

func (p *GroupPacket) code(c *coder) {
	c.blob(&p.Body)
	if c.reading && c.err == nil {
		body := coder{buf: p.Body, reading: true}
		p.codeBody(&body)
		c.require(body.err == nil)
	}
	c.fixed(p.Signature[:])
}

// Branch is a node's place in a flow's tree, and the packets that it has.
type Branch struct {
	Parent ShortID // zero at the origin, and while the node has none
	Depth  uint8   // hops from the origin
	Wanted bool    // the node listens, or relays for one that does
	// Latest is the highest number that the node has had. Bit i of Kept says that it
	// could repeat packet Latest − i, and of Missing that it lacks that packet.
	Latest        uint32
	Kept, Missing uint64
}

func (b *Branch) code(c *coder) {
	b.Parent.code(c)
	u8(c, &b.Depth)
	c.flags(&b.Wanted)
	u32(c, &b.Latest)
	u64(c, &b.Kept)
	u64(c, &b.Missing)
}

// Bit returns the bit that stands for a packet in the bitmaps, or 0 if they do not cover it.
func (b *Branch) Bit(number uint32) uint64 {
	if number > b.Latest {
		return 0
	}
	return 1 << (b.Latest - number)
}

// Multicast carries a packet one hop.
type Multicast struct {
	Packet GroupPacket
	Branch
	// Children are the neighbours on this interface that the sender relays the flow for.
	Children []ShortID
	// Relays are other nodes that have transmitted this packet, if it is a flood and no survey.
	Relays []ShortID
}

func (*Multicast) recordType() RecordType { return typeMulticast }

func (m *Multicast) code(c *coder) {
	m.Packet.code(c)
	m.Branch.code(c)
	list(c, &m.Children, MaxNeighbors)
	list(c, &m.Relays, MaxRelays)
}

// Part is a piece of a Multicast record that is too large for one frame.
type Part struct {
	Serial       uint16 // the same in all the pieces
	Index, Count uint8
	Bytes        []byte
}

func (*Part) recordType() RecordType { return typePart }

func (p *Part) code(c *coder) {
	u16(c, &p.Serial)
	u8(c, &p.Index)
	u8(c, &p.Count)
	c.blob(&p.Bytes)
	c.require(p.Index < p.Count && p.Count <= MaxParts && len(p.Bytes) > 0)
}

// Interest gives a node's Branch when it has no packet to send: to graft, to prune, or to ask for what it missed.
type Interest struct {
	GroupFlow
	Branch
}

func (*Interest) recordType() RecordType { return typeInterest }

func (i *Interest) code(c *coder) {
	i.GroupFlow.code(c)
	i.Branch.code(c)
}
