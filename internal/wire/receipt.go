package wire

import "time"

// MaxDigests is the most packets that one question may name.
const MaxDigests = 32

// Flow names the packets between two addresses, or those of one wrapped stream.
type Flow uint32

// PacketDigest recognises one packet at every node that it passes.
type PacketDigest struct {
	ID uint32
	// Shape tells how the packet was cut into segments or fragments, which
	// honest nodes may change. Bodies are only compared within one shape.
	Shape uint16
	Body  uint32
}

// Shapes with a meaning of their own.
const (
	ShapeUnknown = 0 // the body could not be read
	ShapeRigid   = 1 // no honest node cuts this packet
)

// Matches reports whether seen is the packet that p was sent as, unaltered.
func (p PacketDigest) Matches(seen PacketDigest) bool {
	recut := p.Shape == ShapeUnknown || p.Shape != ShapeRigid && p.Shape != seen.Shape
	return p.ID == seen.ID && (recut || p.Body == seen.Body)
}

// Proves reports whether seen, which Matches p, also shows that p can be delivered. Of a datagram that
// was cut into fragments on the way, the first says nothing of the rest.
func (p PacketDigest) Proves(seen PacketDigest) bool {
	return p.Shape != ShapeRigid+1 || p.Body == seen.Body
}

func (p *PacketDigest) code(c *coder) {
	u32(c, &p.ID)
	u16(c, &p.Shape)
	u32(c, &p.Body)
}

// Question asks which of some packets of a flow arrived.
type Question struct {
	Flow    Flow
	Window  time.Duration // the packets were sent no longer ago than this
	Salt    uint32        // picks the key with which both ends sample the flow
	Digests []PacketDigest
}

func (q *Question) code(c *coder) {
	u32(c, &q.Flow)
	c.millis(&q.Window)
	u32(c, &q.Salt)
	list(c, &q.Digests, MaxDigests)
}

// SealedQuestion is what a Query seals.
type SealedQuestion struct {
	Question
	// Slack, if not zero, is how much longer than its packets the question may have taken on its
	// way. Copies that came earlier than that allows do not count. Released nodes ignore it.
	Slack time.Duration
}

// Encode returns the bytes to seal.
func (q SealedQuestion) Encode() []byte {
	var c coder
	if q.code(&c); q.Slack > 0 {
		c.millis(&q.Slack)
	}
	return c.buf
}

// ParseSealedQuestion reads what Encode wrote.
func ParseSealedQuestion(b []byte) (q SealedQuestion, err error) {
	c := coder{buf: b, reading: true}
	if q.code(&c); len(c.buf) >= 2 {
		c.millis(&q.Slack)
	}
	return q, c.err
}

// Token ties an answer to its question, and is the nonce that seals a Query.
type Token [12]byte

// ProbeHeader routes a Query or an Inquiry along the path of the packets that it asks about.
type ProbeHeader struct {
	Token  Token
	Asker  PublicKey
	Target NodeID
	// Route is the nodes passed so far. If Pinned, it is the whole source
	// route instead, and relays do not consult their own routes.
	Route  Route
	Pinned bool
	// Trail, if not zero, sends the question where each relay last sent that
	// flow, for at most Hops more hops. It is for flows whose relays reroute them.
	Trail Flow
	Hops  uint8
}

func (h *ProbeHeader) code(c *coder) {
	c.fixed(h.Token[:])
	c.fixed(h.Asker[:])
	h.Target.code(c)
	c.flags(&h.Pinned)
	h.Route.code(c)
	if u32(c, &h.Trail); h.Trail != 0 {
		u8(c, &h.Hops)
	}
	c.require(len(h.Route) > 0 && h.Route[0] == h.Asker.ID())
}

// Query asks a flow's destination for a Receipt. Its Question is encrypted, so
// that relays do not learn which packets are sampled.
type Query struct {
	ProbeHeader
	Sealed []byte
}

func (*Query) recordType() RecordType { return typeQuery }

func (q *Query) code(c *coder) {
	q.ProbeHeader.code(c)
	c.blob(&q.Sealed)
}

// Blind is the Level of a witness whose sample says nothing about single packets.
const Blind = 0xff

// ReceiptBitmap says which of a Question's packets a witness saw.
type ReceiptBitmap struct {
	Seen uint32 // bit i is set if digest i arrived
	// Level is 0 if the witness saw every packet of the flow, n if it saw the
	// one in 2^n that the shared key picks, or Blind.
	Level uint8
}

// WholeShift is where, in the Seen of a receipt for no more packets than that, a destination lists the
// buckets of conversations that it sampled whole in spite of its Level. A released node leaves those bits zero.
const WholeShift = 16

// SampledWhole reports whether a receipt lists a bucket.
func (s ReceiptBitmap) SampledWhole(bucket uint8) bool { return s.Seen>>(WholeShift+bucket)&1 == 1 }

func (s *ReceiptBitmap) code(c *coder) {
	u32(c, &s.Seen)
	u8(c, &s.Level)
}

// Receipt answers a Query.
type Receipt struct {
	Token Token
	Route Route // from the destination back to the asker
	ReceiptBitmap
	Tag Tag
}

// Covered returns what the receipt's tag authenticates.
func (r *Receipt) Covered() []byte {
	var c coder
	c.fixed(r.Token[:])
	r.ReceiptBitmap.code(&c)
	return c.buf
}

func (*Receipt) recordType() RecordType { return typeReceipt }

func (r *Receipt) code(c *coder) {
	c.fixed(r.Token[:])
	r.Route.code(c)
	r.ReceiptBitmap.code(c)
	c.fixed(r.Tag[:])
}

// Inquiry puts a Question to every node on the way, to find where packets vanish.
type Inquiry struct {
	ProbeHeader
	Question
	// Allowance is how long the way there and back is known to take, which each witness waits on top of its usual time.
	Allowance time.Duration
	// Depth, if not zero, is how many witnesses are asked. The last of them does not pass the inquiry on.
	Depth uint8
}

func (*Inquiry) recordType() RecordType { return typeInquiry }

func (i *Inquiry) code(c *coder) {
	i.ProbeHeader.code(c)
	i.Question.code(c)
	if c.trailing(i.Allowance > 0 || i.Depth > 0) {
		c.millis(&i.Allowance)
		u8(c, &i.Depth)
	}
}

// HopReport is one node's answer to an Inquiry.
type HopReport struct {
	Witness PublicKey
	ReceiptBitmap
	// Count estimates how much of the flow arrived within the window.
	Count uint32
	// Grain says how coarse Count is: one sample stood for up to 2^Grain packets.
	Grain uint8
	// Onward is the cost of the link to the next hop; Down if there is none.
	Onward uint8
	// Unsure: the witness's capture lost frames.
	Unsure bool
	// Turned: it sent some of the packets to another next hop than the inquiry.
	Turned bool
	// Congested: the witness's transmit queue overflowed or backed up.
	Congested bool
	// Aside: the witness forwards this flow on another interface.
	Aside bool
	// Tag is made with the key that the witness shares with the asker. It also
	// covers all hop reports from further on, so a relay cannot remove a distant
	// witness without implicating itself.
	Tag Tag
}

func (t *HopReport) codeCovered(c *coder) {
	c.fixed(t.Witness[:])
	t.ReceiptBitmap.code(c)
	u32(c, &t.Count)
	u8(c, &t.Grain)
	u8(c, &t.Onward)
	c.flags(&t.Unsure, &t.Congested, &t.Aside, &t.Turned)
}

func (t *HopReport) code(c *coder) {
	t.codeCovered(c)
	c.fixed(t.Tag[:])
}

// Report carries hop reports back, hop by hop, to whoever sent an Inquiry.
type Report struct {
	Token Token
	Chain []HopReport // the nearest witness first
	// Silent is the next hop of the last witness, if that did not answer.
	Silent NodeID
}

// Covered returns what the tag of witness i authenticates.
func (r *Report) Covered(q Question, i int) []byte {
	var c coder
	c.fixed(r.Token[:])
	q.code(&c)
	r.Silent.code(&c)
	r.Chain[i].codeCovered(&c)
	for j := i + 1; j < len(r.Chain); j++ {
		r.Chain[j].code(&c)
	}
	return c.buf
}

func (*Report) recordType() RecordType { return typeReport }

func (r *Report) code(c *coder) {
	c.fixed(r.Token[:])
	list(c, &r.Chain, MaxHops)
	r.Silent.code(c)
}
