// Package link keeps a node's neighbours. It opens authenticated two-way
// links, measures them, notices when they fail, and carries control messages
// over them. It knows nothing of routes.
package link

import (
	"math/rand/v2"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/medium"
	"meshd/internal/proto/output"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

// Env is what all parts of one node share.
type Env struct {
	Keys  *identity.Keyring
	Clock *clock.Clock
	Rand  *rand.Rand // also makes nonces, so outside a simulation it must be unpredictable
	Out   *output.Actions
	// Troubles takes the signs of faults that only an operator can mend.
	Troubles *trouble.Board
}

// Fill sets b to random bytes.
func (e Env) Fill(b []byte) {
	for i := range b {
		b[i] = byte(e.Rand.Uint32())
	}
}

// Jitter returns a random duration below limit.
func (e Env) Jitter(limit time.Duration) time.Duration {
	return time.Duration(e.Rand.Int64N(int64(limit)))
}

// Handler is told what happens on the links.
type Handler interface {
	LinkUp(*Link)
	// LinkChanged says that the link stalled or recovered, or that its MTU, its speed, its delay or the neighbour's role changed.
	LinkChanged(*Link)
	LinkDown(*Link)
	// Message is called once for each authentic message that is not only about the link itself.
	Message(*Link, wire.Message)
	// Cloned says that a station proved to hold this node's own key.
	Cloned(output.Station)
	// Introduce completes a hello, and may return a message to go with it.
	Introduce(*Neighborhood, *wire.Hello) wire.Message
	// Reputation returns what hellos are to say of a neighbour's conduct.
	Reputation(*Link) wire.Percent
}

// Interface is one of the node's network interfaces: a radio, a cable or a tunnel.
type Interface struct {
	ID   output.InterfaceID
	Name string
	MAC  wire.MAC
	MTU  int
	// Wireless says that it is a radio, whose link layer repeats a unicast frame until it is acknowledged.
	Wireless bool
	// Emission is its transmit power; zero if that is not known.
	Emission wire.Power
	// Speed is that of a cable's port, or 0. FixedSpeed says that the operator has set it, which a radio's may be too.
	Speed      wire.Speed
	FixedSpeed bool
}

// Neighborhood is an Interface with its links, and what has been learnt of its medium.
type Neighborhood struct {
	Interface
	clock      *clock.Clock
	links      []*Link
	boot       uint32
	broadcasts uint64 // the counter of the next broadcast frame
	hello      *clock.Timer
	interval   time.Duration
	driver     driverRecord
	egress     egress
	loads      loads
	// delay is the longest that an acknowledgement has lately been queued on any link:
	// all of them wait for the same medium.
	delay                              time.Duration
	delayAt                            time.Time
	surveys, displacements, spotChecks clock.Bucket
	congested                          time.Time
	mostHeard                          int // the most neighbours that any neighbour's hello lists
	// founded is when it got its first link, and changed when one last came or went, some time after that.
	founded, changed time.Time
}

// Medium returns the settings for the interface's kind of link.
func (ifc *Neighborhood) Medium() *medium.Profile {
	if ifc.Churning(ifc.clock.Now()) { // a node at the edge of a crowd shares its channel, and its frames cost the crowd as much
		return medium.Of(true, max(len(ifc.links), ifc.mostHeard), true)
	}
	return medium.Of(ifc.Wireless, len(ifc.links), false)
}

// Links returns the interface's links, oldest first. The caller must not change the slice.
func (ifc *Neighborhood) Links() []*Link { return ifc.links }

// Table is all of a node's links.
type Table struct {
	Env
	// Prefixes are what this node's greetings say.
	Prefixes wire.MeshPrefixes

	// Glossary is what this node's directory holds, and GlossaryDigest sums that up; it returns zero if there is none.
	Glossary       wire.Glossary
	GlossaryDigest func() wire.Digest

	// Missing says which of the packets that a neighbour asks after did not come. It may return nil.
	Missing func(*Link, *wire.Manifest) *wire.Missing

	// Unseen reports whether some of the traffic of the latest period may not have been counted.
	Unseen func(time.Duration) bool

	handler Handler
	leaf    bool

	ifaces    []*Neighborhood
	links     []*Link // in the order that they came up
	byStation map[output.Station]*Link
	byID      map[wire.NodeID][]*Link

	greeter
	records, abridged []byte // scratch space for encoding messages, reused by every send
}

// NewTable returns a table with no interfaces.
func NewTable(env Env, handler Handler) *Table {
	return &Table{
		Env: env, handler: handler, Missing: func(*Link, *wire.Manifest) *wire.Missing { return nil },
		Unseen:         func(time.Duration) bool { return false },
		GlossaryDigest: func() wire.Digest { return 0 },
		byStation:      map[output.Station]*Link{}, byID: map[wire.NodeID][]*Link{},
	}
}

// AddInterface starts using an interface. One that has the same ID is removed first.
func (t *Table) AddInterface(i Interface) {
	t.RemoveInterface(i.ID)
	i.MTU = min(i.MTU, 0xffff)
	ifc := &Neighborhood{Interface: i, clock: t.Clock, boot: t.Rand.Uint32()}
	ifc.hello = t.Clock.After(0, func() { t.sayHello(ifc) })
	t.ifaces = append(t.ifaces, ifc)
}

// RemoveInterface stops using an interface, and takes down its links.
func (t *Table) RemoveInterface(id output.InterfaceID) {
	ifc := t.ifaceByID(id)
	if ifc == nil {
		return
	}
	ifc.hello.Stop()
	t.ifaces = slices.DeleteFunc(t.ifaces, func(other *Neighborhood) bool { return other == ifc })
	for _, l := range slices.Clone(ifc.links) {
		t.remove(l)
	}
}

func (t *Table) ifaceByID(id output.InterfaceID) *Neighborhood {
	for _, ifc := range t.ifaces {
		if ifc.ID == id {
			return ifc
		}
	}
	return nil
}

// Interface returns the interface with that ID.
func (t *Table) Interface(id output.InterfaceID) (Interface, bool) {
	if ifc := t.ifaceByID(id); ifc != nil {
		return ifc.Interface, true
	}
	return Interface{}, false
}

// Neighborhoods returns the interfaces with their links. The caller must not change the slice.
func (t *Table) Neighborhoods() []*Neighborhood { return t.ifaces }

// ScarcestMedium returns the settings of the interface on which airtime is dearest. They
// are for decisions that concern every interface, or are taken before one is known.
func (t *Table) ScarcestMedium() *medium.Profile {
	var scarcest *Neighborhood
	for _, ifc := range t.ifaces {
		if scarcest == nil || ifc.Wireless && !scarcest.Wireless || ifc.Wireless == scarcest.Wireless && len(ifc.links) > len(scarcest.links) {
			scarcest = ifc
		}
	}
	if scarcest == nil {
		return medium.Wired
	}
	return scarcest.Medium()
}

// All returns the links, oldest first. The caller must not change the slice.
func (t *Table) All() []*Link { return t.links }

// At returns the link to a station, or nil.
func (t *Table) At(s output.Station) *Link { return t.byStation[s] }

// To returns the best link to a neighbour, or nil. The link may be stalled.
func (t *Table) To(id wire.NodeID) *Link {
	var best *Link
	for _, l := range t.byID[id] {
		if best == nil || l.beats(best) {
			best = l
		}
	}
	return best
}

func (t *Table) add(l *Link) {
	l.iface.noteChange(t.Clock.Now())
	t.links, l.iface.links = append(t.links, l), append(l.iface.links, l)
	t.byStation[l.Station], t.byID[l.ID] = l, append(t.byID[l.ID], l)
	t.Out.Changed |= output.Neighbors
}

func (t *Table) remove(l *Link) {
	l.iface.noteChange(t.Clock.Now())
	without := func(links []*Link) []*Link {
		return slices.DeleteFunc(slices.Clone(links), func(other *Link) bool { return other == l })
	}
	t.links, l.iface.links, t.byID[l.ID] = without(t.links), without(l.iface.links), without(t.byID[l.ID])
	if len(t.byID[l.ID]) == 0 {
		delete(t.byID, l.ID)
	}
	delete(t.byStation, l.Station)
	l.close()
	t.Out.Changed |= output.Neighbors
	t.handler.LinkDown(l)
}

// SetLeaf tells the neighbours whether this node has stopped relaying.
func (t *Table) SetLeaf(leaf bool) {
	if t.leaf != leaf {
		t.leaf = leaf
		t.resetHelloInterval(0)
	}
}

// Resume checks every link at once, after the node was suspended.
func (t *Table) Resume() {
	t.resetHelloInterval(0)
	for _, l := range t.links {
		l.Probe()
	}
}

// Leave tells the neighbours that this node is stopping.
func (t *Table) Leave() {
	t.Broadcast(new(wire.Goodbye))
	for _, l := range t.links {
		l.Send(new(wire.Goodbye))
	}
	for _, ifc := range t.ifaces {
		ifc.hello.Stop()
	}
	t.leaving = true
}

// reportFull names an interface that has had no room for a neighbour, for as long as it stays full.
func (t *Table) reportFull(ifc *Neighborhood) {
	t.Troubles.Report(trouble.Full{Table: trouble.Neighbors, Size: wire.MaxNeighbors, Interface: ifc.Name},
		trouble.Terms{While: func() bool { return len(ifc.links) >= wire.MaxNeighbors }})
}
