package wire

import (
	"net/netip"
	"time"
)

// Limits on the directory's messages. Each fits into a frame of the smallest MTU.
const (
	MaxGroups  = 24
	MaxBuckets = 255
	MaxListed  = 56
	MaxWanted  = 32
	MaxPresent = 255
	// MaxRecord is the largest body of a statement that News can carry.
	MaxRecord = 1100

	maxRecords = 16
	maxLists   = 255
	maxVersion = 48
)

// Details are what a node's record has beyond its other statements.
type Details struct {
	Version Release
	// Leaving says that the node has stopped.
	Leaving bool
	// Groups are the multicast groups that it has joined. With AllGroups, they are too many to list.
	Groups    []netip.Addr
	AllGroups bool
}

func (d *Details) code(c *coder) {
	version := []byte(d.Version)
	if c.blob(&version); c.reading {
		d.Version = CleanRelease(string(version))
	}
	c.flags(&d.Leaving, &d.AllGroups)
	listOf(c, &d.Groups, MaxGroups, func(group *netip.Addr) {
		c.addr(group)
		c.require(group.IsMulticast())
	})
}

// Release names a version of meshd. Like a Name, it is a stranger's text.
type Release string

// CleanRelease makes a version of any text, replacing what is not allowed.
func CleanRelease(text string) Release { return Release(clean(text, "-.+~", maxVersion)) }

// Round numbers the times that the mesh has asked which nodes are present. It wraps.
type Round uint32

// After reports whether r is the later of the two.
func (r Round) After(other Round) bool { return int32(r-other) > 0 }

// Digest sums up the records of some nodes.
type Digest uint32

// Hearsay is what the sender of a message adds about a node. Nothing proves it.
type Hearsay struct {
	// Silent is how long ago the node was last known to be alive.
	Silent time.Duration
	// HoldsName says that its name leads to it, and has for a while.
	HoldsName bool
}

func (h *Hearsay) code(c *coder) {
	seconds := uint16(min(max(h.Silent, 0)/time.Second, 0xffff))
	if u16(c, &seconds); c.reading {
		h.Silent = time.Duration(seconds) * time.Second
	}
	c.flags(&h.HoldsName)
}

// News passes on records, lists of links, and the answers of nodes to a round.
type News struct {
	Round   Round
	Present []ShortID
	Records []Record
	Lists   []LinkList
}

// Record is a statement with Details, on its way through the mesh.
type Record struct {
	Statement *Statement
	Hearsay
}

// Size returns how many bytes the record adds to News.
func (r Record) Size() int { return 2 + len(r.Statement.Body) + len(Signature{}) + 3 }

func (r *Record) code(c *coder) {
	c.statement(&r.Statement)
	r.Hearsay.code(c)
	c.require(r.Statement != nil && r.Statement.Details != nil && len(r.Statement.Body) <= MaxRecord)
}

func (*News) recordType() RecordType { return typeNews }

func (n *News) code(c *coder) {
	u32(c, &n.Round)
	list(c, &n.Present, MaxPresent)
	list(c, &n.Records, maxRecords)
	list(c, &n.Lists, maxLists)
}

// Compare asks a neighbour for an Inventory of the buckets in which its directory differs.
type Compare struct {
	Round   Round
	Buckets []Digest
}

func (*Compare) recordType() RecordType { return typeCompare }

func (m *Compare) code(c *coder) {
	u32(c, &m.Round)
	listOf(c, &m.Buckets, MaxBuckets, func(d *Digest) { u32(c, d) })
	c.require(len(m.Buckets) > 0)
}

// Inventory lists nodes that are present in a round.
type Inventory struct {
	Round Round
	Nodes []Listed
}

// Listed names a node's record.
type Listed struct {
	ID  NodeID
	Seq SeqNo
	Hearsay
}

func (l *Listed) code(c *coder) {
	l.ID.code(c)
	u64(c, &l.Seq)
	l.Hearsay.code(c)
}

func (*Inventory) recordType() RecordType { return typeInventory }

func (m *Inventory) code(c *coder) {
	u32(c, &m.Round)
	list(c, &m.Nodes, MaxListed)
}

// Want asks a neighbour for the records of some nodes.
type Want struct{ Nodes []NodeID }

func (*Want) recordType() RecordType { return typeWant }
func (m *Want) code(c *coder)        { list(c, &m.Nodes, MaxWanted) }
