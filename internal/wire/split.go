package wire

// PairID names a path pair of the split strategy: its source, and the request that opened it.
type PairID struct {
	Source NodeID
	Seq    SeqNo
}

func (l *PairID) code(c *coder) {
	l.Source.code(c)
	u64(c, &l.Seq)
}

// SplitTerms make a request one of the split strategy's: an RREQ, or if Pair is
// set, one manager's search for a neighbouring one.
type SplitTerms struct {
	Interval uint8 // hops between managers
	Pair     PairID
	// Return makes it an LREQ, for the segment's return path. Otherwise it is a RepairREQ.
	Return bool
}

func (t *SplitTerms) code(c *coder) {
	u8(c, &t.Interval)
	t.Pair.code(c)
	c.flags(&t.Return)
	c.require(t.Interval > 0)
}

// SignalKind says what a Signal means. A manager ignores one that it does not know.
type SignalKind uint8

// The signals, with the paper's names.
const (
	// ReplyAck (RREP-Ack) goes down a segment's new forward path, which is in Path.
	ReplyAck SignalKind = iota + 1
	// PairInfo (LINFO) takes a return path down the forward path, and then tries it out.
	PairInfo
	// PairAck (LINFO-Ack) says down the forward path that the return path works, and then along it that it is in use.
	PairAck
	// KeepAlive stands in for return traffic.
	KeepAlive
	// ReturnError (RERR) says down the forward path that the return path has gone quiet.
	ReturnError
	// PairError (RERR) goes from manager to manager back to the source, which must start again.
	PairError
	// PairBusy goes the same way, and asks for a new path while this one stays in use.
	PairBusy
)

// MaxOutline is the most nodes that an Outline names in each direction.
const MaxOutline = 40

// Outline is what lies between a manager and the target, for the source to show.
type Outline struct {
	Forward  []NodeID // from the node after the manager on
	Return   []NodeID // from the target to the node before the manager
	Disjoint bool     // in every segment
}

func (o *Outline) code(c *coder) {
	list(c, &o.Forward, MaxOutline)
	list(c, &o.Return, MaxOutline)
	c.flags(&o.Disjoint)
}

// Signal goes from one manager of a split path to a neighbouring one.
type Signal struct {
	Route Route

	Kind    SignalKind
	Pair    PairID
	Sender  PublicKey
	Serial  uint32 // counts the sender's signals for this path pair
	Path    Path
	Avoid   []Avoid
	Outline *Outline
	Tag     Tag // made with the key that the two managers share
}

func (s *Signal) codeCovered(c *coder) {
	s.Route.code(c)
	u8(c, &s.Kind)
	s.Pair.code(c)
	c.fixed(s.Sender[:])
	u32(c, &s.Serial)
	s.Path.code(c)
	list(c, &s.Avoid, MaxAvoid)
	optional(c, &s.Outline)
}

// Covered returns what the signal's tag authenticates.
func (s *Signal) Covered() []byte {
	var c coder
	s.codeCovered(&c)
	return c.buf
}

func (*Signal) recordType() RecordType { return typeSignal }

func (s *Signal) code(c *coder) {
	s.codeCovered(c)
	c.fixed(s.Tag[:])
}
