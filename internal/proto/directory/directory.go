// Package directory lets every node know every other. It spreads each node's signed
// record when that changes, finds out which nodes have gone, and gives each node a name
// of its own. No route depends on its word: the records go to package peers like any statement.
package directory

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/local"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/rating"
	"meshd/internal/proto/topology"
	"meshd/internal/wire"
)

const (
	// maxPresent is well below the size of the table of peers, so that records alone never fill that.
	maxPresent = 3072
	// Retention is how long a node is listed after it was last known to be alive.
	Retention = 24 * time.Hour
)

// entry is one node, which may be this one.
type entry struct {
	// Its Record is nil for a node that is known only by its other statements, as an older one is.
	wire.Term
	peer  *peers.Peer // nil for this node
	share wire.Digest // the record's part in a digest

	alive   time.Time
	present bool // it has answered the current round

	name         wire.Name
	label, alias Label                    // what its name and its id come to; it may not hold the first
	changes      [len(waits)]clock.Bucket // for each part
}

// Directory is one node's copy.
type Directory struct {
	// Changed is called when a record has changed, or a node has gone or come back.
	Changed func()

	env   link.Env
	links *link.Table
	self  *local.Self
	peers *peers.Table
	chart *topology.Map
	// ownLinks returns this node's links, as its list is to give them.
	ownLinks func() []wire.LinkTo

	own     *entry
	entries []*entry // oldest first
	byID    map[wire.NodeID]*entry
	byShort map[wire.ShortID][]*entry

	neighbors map[*link.Link]*neighbor // those that keep a directory
	presence  presence
	glossary  wire.Digest // zero once it is out of date
	outboxes  map[*link.Neighborhood]*outbox
	fetch     fetch
	names     names
	lister    lister
}

// New returns a directory that lists only this node. held is what Save returned in an earlier run.
func New(links *link.Table, self *local.Self, known *peers.Table, rater *rating.Rater, chart *topology.Map, held []HeldName) *Directory {
	d := &Directory{
		Changed: func() {}, env: links.Env, links: links, self: self, peers: known, chart: chart, ownLinks: rater.Links,
		byID: map[wire.NodeID]*entry{}, byShort: map[wire.ShortID][]*entry{},
		neighbors: map[*link.Link]*neighbor{}, outboxes: map[*link.Neighborhood]*outbox{},
	}
	d.names = newNames(d.env, held)
	d.lister.timer = d.env.Clock.NewTimer(d.reviewList)
	d.fetch.timer = d.env.Clock.NewTimer(d.fetchMore)
	d.presence.next, d.presence.closing = d.env.Clock.NewTimer(d.callRound), d.env.Clock.NewTimer(d.closeRound)
	d.presence.began = d.env.Clock.Now()
	d.own = d.add(self.ID(), nil)
	d.Publish()
	return d
}

func (d *Directory) add(id wire.NodeID, p *peers.Peer) *entry {
	e := &entry{Term: wire.Term{ID: id}, peer: p}
	d.entries, d.byID[id], d.byShort[id.Short()] = append(d.entries, e), e, append(d.byShort[id.Short()], e)
	return e
}

// Publish spreads this node's record, which has changed.
func (d *Directory) Publish() {
	d.names.rename(d.own, d.self.Record().Name)
	d.store(d.own, d.self.Record(), source{})
	d.checkOwnName()
}

// Renewed takes note of a peer's new statement, however that came.
func (d *Directory) Renewed(p *peers.Peer) {
	e := d.byID[p.ID]
	if e == nil {
		e = d.add(p.ID, p)
	}
	if d.names.rename(e, p.Statement.Name) {
		d.checkOwnName()
	}
	if p.Statement.Details == nil { // a record may have rested anywhere on its way
		d.heardOf(e, 0)
	}
}

// Forget drops a node that has left the table of peers.
func (d *Directory) Forget(p *peers.Peer) {
	e := d.byID[p.ID]
	same := func(other *entry) bool { return other == e }
	d.presence.set(e, false)
	d.names.release(e)
	if e.Record != nil {
		d.links.Glossary.Remove(&e.Term)
	}
	d.chart.Forget(e.ID)
	d.entries = slices.DeleteFunc(d.entries, same)
	if d.byShort[p.ID.Short()] = slices.DeleteFunc(d.byShort[p.ID.Short()], same); len(d.byShort[p.ID.Short()]) == 0 {
		delete(d.byShort, p.ID.Short())
	}
	delete(d.byID, p.ID)
	for _, box := range d.outboxes {
		box.remove(e)
	}
	d.changed()
}

// Handle acts on a neighbour's message, and reports whether it was the directory's.
func (d *Directory) Handle(from *link.Link, m wire.Message) bool {
	switch m := m.(type) {
	case *wire.News:
		d.onNews(from, m)
	case *wire.Compare:
		d.onCompare(from, m)
	case *wire.Inventory:
		d.onInventory(from, m)
	case *wire.Want:
		d.onWant(from, m)
	default:
		return false
	}
	return true
}

// learn takes in a record that a neighbour has sent.
func (d *Directory) learn(r wire.Record, from source) {
	s, id := r.Statement, r.Statement.Key.ID()
	e := d.byID[id]
	switch {
	case e != nil && e.Record != nil && s.Seq <= e.Record.Seq:
		if s.Seq == e.Record.Seq {
			d.overheard(e, from, recordPart)
		}
		return
	case !d.hasRoom(id) && id != from.link.ID:
		d.env.Out.Drop(output.TableFull)
		return
	}
	// For this node's own key, Learn returns nil and has the node outbid the record.
	p := d.peers.Learn(from.link, s)
	if p == nil || p.Statement != s && !d.peers.Verify(from.link, s) {
		return
	}
	if e = d.byID[id]; e.Record != nil && e.Record.Epoch != s.Epoch { // it has restarted, and numbers its lists afresh
		d.chart.Forget(id)
	}
	d.store(e, s, from)
	d.believe(e, r.Hearsay)
}

func (d *Directory) hasRoom(id wire.NodeID) bool {
	return d.presence.count < maxPresent || d.byID[id] != nil && d.byID[id].present
}

// store makes a record a node's newest, and passes it on.
func (d *Directory) store(e *entry, record *wire.Statement, from source) {
	d.presence.set(e, false)
	first := e.Record == nil
	if e.Record, e.share = record, shareOf(e.ID, record.Seq); first {
		d.links.Glossary.Add(&e.Term)
	}
	d.presence.set(e, true)
	d.queue(e, from, recordPart)
	d.changed()
}

// believe takes a neighbour's word about a node that it lists as present.
func (d *Directory) believe(e *entry, h wire.Hearsay) {
	d.heardOf(e, h.Silent)
	if h.HoldsName && d.names.claim(e, true) {
		d.checkOwnName()
	}
}

func (d *Directory) hearsay(e *entry) wire.Hearsay {
	return wire.Hearsay{Silent: d.env.Clock.Since(d.lastAlive(e)), HoldsName: d.names.firm(e)}
}

// GlossaryDigest sums up the records of the nodes that have not gone. It is never zero.
func (d *Directory) GlossaryDigest() wire.Digest {
	if d.glossary == 0 {
		for _, e := range d.entries {
			if !e.Gone {
				d.glossary += e.share
			}
		}
		d.glossary = max(d.glossary, 1)
	}
	return d.glossary
}

func (d *Directory) changed() {
	d.glossary = 0
	d.env.Out.Changed |= output.Directory
	d.Changed()
}

// Listeners returns the other nodes that have joined a multicast group. It
// leaves out those that have stopped, or have been gone for some minutes.
func (d *Directory) Listeners(group netip.Addr) (listeners []*peers.Peer) {
	for _, e := range d.entries {
		if e == d.own || e.Record == nil || e.left() || e.Gone && d.env.Clock.Since(e.alive) > 2*d.period() {
			continue
		}
		if details := e.Record.Details; details.AllGroups || slices.Contains(details.Groups, group) {
			listeners = append(listeners, e.peer)
		}
	}
	return listeners
}
