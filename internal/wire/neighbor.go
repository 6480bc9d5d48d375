package wire

import (
	"math"
	"net/netip"
	"time"
)

// MaxNeighbors is the most links that one interface keeps. A broadcast carries a tag for each.
const MaxNeighbors = 64

// Nonce makes one handshake differ from every other.
type Nonce [16]byte

// Greeting is each step of the handshake that opens a link.
type Greeting struct {
	Key   PublicKey
	Nonce Nonce
	Echo  Nonce // the peer's nonce; zero in a first greeting, which has no valid tag
	Done  bool  // the sender has the link, and wants no answer
	// Boot changes when the sender restarts, and so has lost its routes.
	Boot       uint32
	Broadcasts uint64 // the sender's broadcast counter; older broadcasts are replays
	MTU        uint16
	Prefixes   MeshPrefixes // zero from the first release
	Glossary   Digest       // as in a Hello, or zero
}

// MeshPrefixes are the ranges that a node takes the mesh's addresses to lie in.
type MeshPrefixes struct{ IPv4, IPv6 netip.Prefix }

// DefaultPrefixes are those of most meshes, so a greeting has a flag that stands for them.
var DefaultPrefixes = MeshPrefixes{netip.MustParsePrefix("10.77.0.0/16"), netip.MustParsePrefix("fd6d:6573:6864::/48")}

func (p *MeshPrefixes) code(c *coder) {
	c.prefix(&p.IPv4)
	c.prefix(&p.IPv6)
	c.require(p.IPv4.Addr().Is4() && p.IPv6.Addr().Is6())
}

func (g *Greeting) code(c *coder) {
	c.fixed(g.Key[:])
	c.fixed(g.Nonce[:])
	c.fixed(g.Echo[:])
	usual, digested := g.Prefixes == DefaultPrefixes, g.Glossary != 0
	c.flags(&g.Done, &usual, &digested)
	u32(c, &g.Boot)
	u64(c, &g.Broadcasts)
	u16(c, &g.MTU)
	if digested {
		u32(c, &g.Glossary)
	}
	if usual {
		g.Prefixes = DefaultPrefixes
	} else if c.reading && len(c.buf) > 0 || g.Prefixes != (MeshPrefixes{}) {
		g.Prefixes.code(c)
	}
}

// AppendGreeting appends the covered part of a greeting. The caller must then append a tag.
func AppendGreeting(b []byte, g Greeting) []byte {
	var c coder
	g.code(&c)
	return append(appendHeader(b, KindGreeting, HeaderSize+len(c.buf)+TagSize), c.buf...)
}

// ParseGreeting reads an opened frame of KindGreeting, and returns the part that its tag covers.
func ParseGreeting(frame []byte) (g Greeting, covered []byte, tag Tag, err error) {
	end := len(frame) - TagSize
	if end < HeaderSize {
		return g, nil, tag, ErrMalformed
	}
	c := coder{buf: frame[HeaderSize:end], reading: true}
	g.code(&c)
	return g, frame[:end], Tag(frame[end:]), c.err
}

// Share is a fraction from 0 to 1, in 255ths.
type Share uint8

// ShareOf rounds a fraction to a Share.
func ShareOf(f float64) Share { return Share(math.Round(255 * min(1, max(0, f)))) }

// Float returns the fraction.
func (s Share) Float() float64 { return float64(s) / 255 }

// Heard is how much of a neighbour's frames reaches the sender.
type Heard struct{ Broadcast, Unicast Share }

func (h *Heard) code(c *coder) {
	u8(c, &h.Broadcast)
	u8(c, &h.Unicast)
}

// Hello makes a node known, and tells each neighbour how well it is heard.
type Hello struct {
	Interval   time.Duration // the next hello comes within this time
	Multihomed bool          // the sender may forward on another interface, out of earshot
	Leaf       bool          // the sender does not relay
	Factor     Factor        // the sender's own reliability factor, by its own word
	Emission   Power         // what the sender broadcasts with
	Neighbors  []HeardFrom
	// Opinions has one for each of Neighbors, or none. Only a radio has a use for them.
	Opinions []Opinion
	// Speed is that of the sender's interface, if it has one for all its links.
	Speed Speed
	// Directory sums up the sender's directory. It is zero from an older node, which keeps none.
	Directory Digest
	// Glossary sums up what the sender can expand, or is zero. Unlike Directory, it stays the same through a round.
	Glossary Digest
}

// HeardFrom is one neighbour's entry in a Hello.
type HeardFrom struct {
	ID ShortID
	Heard
	Power Power // the least with which the neighbour reaches the sender
}

// Opinion is the part of a Rating that a Hello gives.
type Opinion struct {
	Cost  Cost
	Trust Percent
}

func (o *Opinion) code(c *coder) {
	o.Cost.code(c)
	o.Trust.code(c)
}

func (h *HeardFrom) code(c *coder) {
	h.ID.code(c)
	h.Heard.code(c)
	u16(c, &h.Power)
}

func (*Hello) recordType() RecordType { return typeHello }

func (h *Hello) code(c *coder) {
	c.millis(&h.Interval)
	c.flags(&h.Multihomed, &h.Leaf)
	u8(c, &h.Factor)
	u16(c, &h.Emission)
	list(c, &h.Neighbors, MaxNeighbors)
	list(c, &h.Opinions, MaxNeighbors)
	if c.trailing(h.Speed != 0 || h.Directory != 0 || h.Glossary != 0) {
		u8(c, &h.Speed)
	}
	if c.trailing(h.Directory != 0 || h.Glossary != 0) {
		u32(c, &h.Directory)
	}
	if c.trailing(h.Glossary != 0) {
		u32(c, &h.Glossary)
	}
	c.require(len(h.Opinions) == 0 || len(h.Opinions) == len(h.Neighbors))
}

// AckWanted asks for an Ack of the frame that it is in. Alone, it is a probe.
type AckWanted struct {
	// Serial is the same in every transmission of a message, which lets the
	// receiver act on it once.
	Serial uint32
}

func (*AckWanted) recordType() RecordType { return typeAckWanted }
func (a *AckWanted) code(c *coder)        { u32(c, &a.Serial) }

// Ack answers an AckWanted.
type Ack struct {
	Counter uint16 // the low bits of the acknowledged frame's counter
	Heard
	// Queued says that the sender's own transmit queue is backed up. Egress is then the speed at which that drains, if it is known.
	Queued bool
	Egress Speed
}

func (*Ack) recordType() RecordType { return typeAck }

func (a *Ack) code(c *coder) {
	u16(c, &a.Counter)
	a.Heard.code(c)
	if c.trailing(a.Queued || a.Egress != 0) {
		c.flags(&a.Queued)
		u8(c, &a.Egress)
	}
}

// Goodbye says that the sender is stopping, or has given up the link to make room for another.
type Goodbye struct{}

func (*Goodbye) recordType() RecordType { return typeGoodbye }
func (*Goodbye) code(*coder)            {}
