package wire

import "net/netip"

// Limits on what a statement may hold.
const (
	MaxAddresses = 8
	MaxPrefixes  = 16
	MaxAvoid     = 12

	// MaxCarried is the largest reply that a request may carry.
	MaxCarried = 600

	maxStatement = 1200
)

// SeqNo orders a node's statements. Only the node's own signature can raise it.
type SeqNo uint64

// Abilities is the set of features that a node understands beyond those of the
// first release. A feature is used only towards a node that has its bit.
type Abilities uint32

// The abilities.
const (
	// ProvesFreshness says that the node puts a Proof on its streams, and answers a Challenge.
	ProvesFreshness Abilities = 1 << iota
	// Decrypts says that the node answers an Initiation, and encrypts what it wraps for a node that has this ability too.
	Decrypts
	// WantsEncryption asks that nothing be sent to the node as plain IP.
	WantsEncryption
)

// SharesUplink says that the node's default routes come with NAT, and that its resolver answers for names outside the mesh.
const SharesUplink Abilities = 1 << 4

// KeepsDirectory says that the node spreads a record of itself, and answers rounds.
const KeepsDirectory Abilities = 1 << 5

// Has reports whether all the wanted abilities are in the set.
func (a Abilities) Has(wanted Abilities) bool { return a&wanted == wanted }

// Signature is an Ed25519 signature.
type Signature [64]byte

// Statement is what a node asserts about itself. Relays pass Body on byte for
// byte, so records that they do not know survive. A statement is never changed
// once it is signed, and may be shared.
type Statement struct {
	Key PublicKey
	Seq SeqNo
	// Settled says that the node has held its IPv4 address for a while.
	Settled   bool
	Addresses []netip.Addr // all but the IPv6 address that derives from Key
	Prefixes  []netip.Prefix
	Name      Name
	Abilities Abilities
	// Epoch names the time during which the node has forgotten no data frame that it accepted.
	Epoch Epoch
	Ask   *Ask // present if the statement opens a flood that wants an answer
	// Details are present if the statement is the node's record in the directory.
	Details *Details

	Body      []byte // the fields above, as signed
	Signature Signature
}

// Ask is the part of a request that no relay may change.
type Ask struct {
	Node    NodeID     // who is wanted, if known
	Address netip.Addr // whoever holds or announces it may answer too
	// Direct forbids replies from relays.
	Direct bool
	// FloodBack asks the target to flood a request for the asker in turn, which has FloodedBack set. A relay
	// can hold back a reply, but not a flood, and each copy of that shows the asker a path.
	FloodBack, FloodedBack bool
	// CallNodes makes the request a roll call, which every node answers besides
	// passing it on. CallNetworks is one for the nodes that announce a prefix other than a default route.
	CallNodes, CallNetworks bool
	// Choosy ends the request at any relay that is distrusted or rumoured, since the asker has such a path already.
	Choosy bool

	Required Percent // AOTDV's RequiredTrust
	Avoid    []Avoid
	// Radius, if not zero, is how many hops the request travels.
	Radius uint8
	// Exclude lists nodes that must not relay it.
	Exclude []ShortID
	// Carried is a Reply record for Node that could not go back along its own
	// path. A request that carries one wants no answer.
	Carried []byte

	// A strategy other than AOTDV sets one of these.
	Reliable *ReliableTerms
	Priced   *PricedTerms
	Split    *SplitTerms
}

// Avoid makes paths over a link dearer, or with To zero, paths over the relay From.
type Avoid struct {
	From, To NodeID
	Trust    Percent // the share that the asker believes gets across
}

func (a *Avoid) code(c *coder) {
	a.From.code(c)
	a.To.code(c)
	a.Trust.code(c)
}

func (a *Ask) code(c *coder) {
	a.Node.code(c)
	c.addr(&a.Address)
	c.flags(&a.Direct, &a.FloodBack, &a.FloodedBack, &a.CallNodes, &a.CallNetworks, &a.Choosy)
	a.Required.code(c)
	list(c, &a.Avoid, MaxAvoid)
	u8(c, &a.Radius)
	list(c, &a.Exclude, 2*MaxHops)
	c.blob(&a.Carried)
	optional(c, &a.Reliable)
	optional(c, &a.Priced)
	optional(c, &a.Split)
}

// The records of a statement.
const (
	typeAddresses RecordType = 1
	typePrefixes  RecordType = 2
	typeAsk       RecordType = 3
	typeName      RecordType = 4
	typeAbilities RecordType = 5
	typeEpoch     RecordType = 6
	typeDetails   RecordType = 7
)

func (s *Statement) codeHead(c *coder) {
	c.fixed(s.Key[:])
	u64(c, &s.Seq)
	c.flags(&s.Settled)
}

func (s *Statement) codeAddresses(c *coder) {
	listOf(c, &s.Addresses, MaxAddresses, func(a *netip.Addr) {
		c.addr(a)
		c.require(a.IsValid())
	})
}

func (s *Statement) codePrefixes(c *coder) { listOf(c, &s.Prefixes, MaxPrefixes, c.prefix) }

func (s *Statement) codeAbilities(c *coder) { u32(c, &s.Abilities) }

func (s *Statement) codeEpoch(c *coder) { u64(c, &s.Epoch) }

// Encode fills in Body, ready for signing.
func (s *Statement) Encode() {
	var c coder
	s.codeHead(&c)
	if len(s.Addresses) > 0 {
		c.record(typeAddresses, s.codeAddresses)
	}
	if len(s.Prefixes) > 0 {
		c.record(typePrefixes, s.codePrefixes)
	}
	if s.Name != "" {
		c.record(typeName, s.Name.code)
	}
	if s.Abilities != 0 {
		c.record(typeAbilities, s.codeAbilities)
	}
	if s.Epoch != 0 {
		c.record(typeEpoch, s.codeEpoch)
	}
	if s.Ask != nil {
		c.record(typeAsk, s.Ask.code)
	}
	if s.Details != nil {
		c.record(typeDetails, s.Details.code)
	}
	s.Body = c.buf
}

func (s *Statement) decode() error {
	c := coder{buf: s.Body, reading: true}
	c.require(len(s.Body) <= maxStatement)
	s.codeHead(&c)
	c.records(func(t RecordType) func(*coder) {
		switch t {
		case typeAddresses:
			return s.codeAddresses
		case typePrefixes:
			return s.codePrefixes
		case typeName:
			return s.Name.code
		case typeAbilities:
			return s.codeAbilities
		case typeEpoch:
			return s.codeEpoch
		case typeAsk:
			s.Ask = new(Ask)
			return s.Ask.code
		case typeDetails:
			s.Details = new(Details)
			return s.Details.code
		}
		return nil
	})
	return c.err
}

// statement codes a statement, or its absence as an empty body.
func (c *coder) statement(s **Statement) {
	var body []byte
	if *s != nil {
		body = (*s).Body
	}
	c.blob(&body)
	if len(body) == 0 {
		return
	}
	if c.reading {
		*s = &Statement{Body: body}
		if err := (*s).decode(); err != nil {
			c.fail(err)
		}
	}
	c.fixed((*s).Signature[:])
}
