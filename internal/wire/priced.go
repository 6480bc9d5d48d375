package wire

import (
	"crypto/sha256"
	"math"
)

// Power is a transmit power in milliwatts. A link without signal readings needs 1.
type Power uint16

// Money is an amount of the bank's unit.
type Money uint64

// Limits that keep every sum of the priced strategy far from overflow.
const (
	// MaxPricedHops is the longest path whose quotes fit into one reply.
	MaxPricedHops = 16

	MaxPower      Power = 1000
	MaxEnergyCost       = 1_000_000
	MaxReserve    Money = 1_000_000_000
	// MaxCoins is the most packets that one Consent covers.
	MaxCoins = 1 << 14

	// Unpayable is the weight of a path that does not exist.
	Unpayable Money = math.MaxUint32
)

// Weight is CSR's formula 3: what a node asks for sending one packet over a link.
func Weight(energyCost uint32, power Power) Money {
	return min(Money(energyCost)*Money(power), Unpayable)
}

// Plus adds two weights, up to Unpayable.
func (m Money) Plus(other Money) Money { return min(m+other, Unpayable) }

// weight codes an amount of at most Unpayable.
func (c *coder) weight(m *Money) { number(c, m, 4) }

// PricedTerms make a request one of CSR's: a REQUEST, or with Excluded, a FIND.
type PricedTerms struct {
	// Excluded are the relays of the chosen path. The FIND asks for the
	// cheapest path without each, all at once.
	Excluded []NodeID
}

func (t *PricedTerms) code(c *coder) { list(c, &t.Excluded, MaxPricedHops-1) }

// Bid is the part of a REQUEST that each relay renews.
type Bid struct {
	Weight     Money  // of the path up to the sender
	EnergyCost uint32 // the sender's
	// Powers are what the sender's links need, for those that need more than 1.
	Powers []LinkPower
}

func (b *Bid) code(c *coder) {
	c.weight(&b.Weight)
	u32(c, &b.EnergyCost)
	list(c, &b.Powers, MaxNeighbors)
}

// LinkPower is the least power with which a node reaches one neighbour.
type LinkPower struct {
	ID    ShortID
	Power Power
}

func (p *LinkPower) code(c *coder) {
	p.ID.code(c)
	u16(c, &p.Power)
}

// Hop returns the weight of the bidder's link to a neighbour.
func (b *Bid) Hop(to NodeID) Money {
	for _, p := range b.Powers {
		if p.ID == to.Short() {
			return Weight(b.EnergyCost, p.Power)
		}
	}
	return Weight(b.EnergyCost, 1)
}

// Quote is a relay's price for its hop of a path. Its tag is made with the key
// that the relay shares with the source, so no other relay can change it. The
// destination quotes the weight at which the whole path won.
type Quote struct {
	Relay  PublicKey
	Weight Money
	Tag    Tag
}

func (q *Quote) code(c *coder) {
	c.fixed(q.Relay[:])
	c.weight(&q.Weight)
	c.fixed(q.Tag[:])
}

// Covered returns what the tag of a quote in this reply authenticates.
func (r *Reply) Covered(weight Money) []byte {
	var c coder
	route := r.Path.Route()
	u64(&c, &r.Answers)
	route.code(&c)
	c.weight(&weight)
	return c.buf
}

// Found answers a FIND. It spreads from the source, and is sent again when it improves.
type Found struct {
	Finder NodeID
	Seq    SeqNo // with Finder, it names the FIND
	// Weights are those of the cheapest paths from the source to the receiver,
	// one for each excluded relay.
	Weights []Money
	// Avoid repeats the list of the source's REQUEST, for nodes that keep none. Nothing signs it here.
	Avoid []Avoid
}

func (*Found) recordType() RecordType { return typeFound }

func (f *Found) code(c *coder) {
	f.Finder.code(c)
	u64(c, &f.Seq)
	listOf(c, &f.Weights, MaxPricedHops-1, c.weight)
	list(c, &f.Avoid, MaxAvoid)
}

// ConsentID tells a source's consents apart. It is not zero.
//
// A numbered id is, from the highest bit: 1, a random series (38 bits), a serial
// that counts up (24 bits), 0. Sources that do not number their consents use odd
// random ids. The number is part of the id because every version signs the id and passes it on.
type ConsentID uint64

const (
	numberedBit ConsentID = 1 << 63
	serialMask  ConsentID = 1<<25 - 1

	// ConsentSpan ends a numbered consent: its source spends no more under it
	// once it has signed this many later ones for the same target.
	ConsentSpan = 32
)

// NewSeries returns the first id of the series that some random bits choose.
func NewSeries(random uint64) ConsentID { return (ConsentID(random) | numberedBit).Series() }

// Numbered reports whether the id has a series and a serial.
func (id ConsentID) Numbered() bool { return id&numberedBit != 0 && id&1 == 0 }

// Series returns the first id of a numbered id's series.
func (id ConsentID) Series() ConsentID { return id &^ serialMask }

// Next returns the id that follows in the series, if there is one.
func (id ConsentID) Next() (next ConsentID, ok bool) {
	return id + 2, id.Numbered() && (id+2).Series() == id.Series()
}

// Preimage is a link of a hash chain.
type Preimage [16]byte

// Previous returns the link that p is the preimage of. The consent's id is
// hashed in, so that work on one chain is of no use on another.
func (p Preimage) Previous(id ConsentID) Preimage {
	var input [8 + len(p)]byte
	for i := range 8 {
		input[i] = byte(id >> (56 - 8*i))
	}
	copy(input[8:], p[:])
	sum := sha256.Sum256(input[:])
	return Preimage(sum[:len(p)])
}

// Coin proves that the source sent at least Index packets under a consent:
// hashing Preimage that many times gives the consent's anchor.
type Coin struct {
	Consent  ConsentID
	Index    uint32 // from 1
	Preimage Preimage
}

// Follows reports whether the coin is a later link of the same chain as an
// earlier one. The anchor is the coin of index 0.
func (c Coin) Follows(earlier Coin) bool {
	if c.Consent != earlier.Consent || c.Index < earlier.Index || c.Index > MaxCoins {
		return false
	}
	link := c.Preimage
	for range c.Index - earlier.Index {
		link = link.Previous(c.Consent)
	}
	return link == earlier.Preimage
}

// Consent is a source's signed promise to pay for packets over one path.
type Consent struct {
	ID     ConsentID
	Source PublicKey
	Target NodeID // the only node that may report
	Bank   NodeID // zero leaves the choice to the target
	Anchor Preimage
	Coins  uint32 // the length of the chain

	Reserve Money
	Weight  Money // of the whole path, the source's own hop included
	Relays  []Asking

	Signature Signature
}

// Asking is a relay, and the weight of its hop.
type Asking struct {
	Relay  NodeID
	Weight Money
}

func (a *Asking) code(c *coder) {
	a.Relay.code(c)
	c.weight(&a.Weight)
}

func (k *Consent) codeSigned(c *coder) {
	u64(c, &k.ID)
	c.fixed(k.Source[:])
	k.Target.code(c)
	k.Bank.code(c)
	c.fixed(k.Anchor[:])
	u32(c, &k.Coins)
	c.weight(&k.Reserve)
	c.weight(&k.Weight)
	list(c, &k.Relays, MaxPricedHops-1)
}

// Signed returns what the signature covers.
func (k *Consent) Signed() []byte {
	var c coder
	k.codeSigned(&c)
	return c.buf
}

// Encode returns the consent's bytes.
func (k *Consent) Encode() []byte { return append(k.Signed(), k.Signature[:]...) }

// ParseConsent reads what Encode wrote, and checks that the figures make sense.
func ParseConsent(b []byte) (*Consent, error) {
	k, c := new(Consent), coder{buf: b, reading: true}
	k.codeSigned(&c)
	c.fixed(k.Signature[:])
	var relayed Money
	route := Route{k.Source.ID(), k.Target}
	for _, r := range k.Relays {
		relayed, route = relayed+r.Weight, append(route, r.Relay)
	}
	withinReserve := relayed <= k.Weight && k.Weight <= k.Reserve && k.Reserve <= MaxReserve
	c.require(k.ID != 0 && k.Coins <= MaxCoins)
	c.require(withinReserve && !route.Loops())
	if c.err != nil {
		return nil, c.err
	}
	return k, nil
}

// Payment is formula 4 for relay i: what the cheapest path without it would
// cost more, plus its own weight. The reserve counts as one such path.
func (k *Consent) Payment(i int, detour Money) Money {
	return max(min(detour, k.Reserve), k.Weight) - k.Weight + k.Relays[i].Weight
}

// Ceiling returns the most that one packet can cost the source: what it has signed for.
func (k *Consent) Ceiling() (total Money) {
	for i := range k.Relays {
		total += k.Payment(i, Unpayable)
	}
	return total
}

// First returns the coin that every other of the consent follows.
func (k *Consent) First() Coin { return Coin{Consent: k.ID, Preimage: k.Anchor} }

// Claim is a destination's running total under one consent. A later claim
// replaces an earlier one, so applying one twice does no harm.
type Claim struct {
	Consent   *Consent
	Payments  []Money // for each relay, per packet
	Delivered uint32
	Proof     Coin // its Index is at least Delivered
}
