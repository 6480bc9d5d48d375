package directory

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// This file decides which node a name leads to. Anyone can sign any name, so it goes
// to the first key that was seen with it. A newcomer takes its neighbour's word for which that was.

const (
	// firmAfter is how long a name can still go to a rival. Nodes that start together thus all give it to the lowest id.
	firmAfter = 10 * time.Second
	// nameGrace is how long a name waits for a holder that has gone.
	nameGrace = time.Hour
	maxLabel  = 63
)

// Label is one part of a host name: lower-case letters, digits and inner hyphens.
type Label string

// LabelOf returns what a name comes to in DNS: its part before any dot. It may be empty.
func LabelOf(name wire.Name) Label {
	first, _, _ := strings.Cut(strings.ToLower(string(name)), ".")
	return Label(strings.Trim(strings.ReplaceAll(first, "_", "-"), "-"))
}

// with returns the label followed by the first digits of an id.
func (l Label) with(id wire.NodeID, digits int) Label {
	stem := cmp.Or(l, "node")
	return stem[:min(len(stem), maxLabel-1-digits)] + "-" + Label(id.String()[:digits])
}

// HeldName is a name and its holder, as they are kept over a restart.
type HeldName struct {
	Label Label
	ID    wire.NodeID
}

type holding struct {
	entry *entry
	since time.Time
	firm  bool
}

type names struct {
	env     link.Env
	held    map[Label]*holding
	earlier map[Label]wire.NodeID // the holders in the last run that have yet to be seen in this one
	met     time.Time             // when the node first had a neighbour with a directory
}

func newNames(env link.Env, saved []HeldName) names {
	n := names{env: env, held: map[Label]*holding{}, earlier: map[Label]wire.NodeID{}}
	for _, h := range saved {
		n.earlier[h.Label] = h.ID
	}
	return n
}

func (n *names) meet() {
	if n.met.IsZero() {
		n.met = n.env.Clock.Now()
	}
}

func (n *names) holder(l Label) *entry {
	if h := n.held[l]; h != nil {
		return h.entry
	}
	return nil
}

func (n *names) firm(e *entry) bool { return n.holder(e.label) == e && n.held[e.label].firm }

// rename follows a node's signed name, and reports whether that was news.
func (n *names) rename(e *entry, name wire.Name) bool {
	if e.alias != "" && name == e.name {
		return false
	}
	if e.name = name; e.alias != "" && LabelOf(name) == e.label {
		return true
	}
	n.release(e)
	maps.DeleteFunc(n.earlier, func(l Label, id wire.NodeID) bool { return id == e.ID && l != LabelOf(name) })
	e.label, e.alias = LabelOf(name), Label(e.ID.String())
	for _, digits := range [...]int{4, 8} {
		if alias := e.label.with(e.ID, digits); n.held[alias] == nil && n.earlier[alias].IsZero() {
			e.alias, n.held[alias] = alias, &holding{entry: e, firm: true}
			break
		}
	}
	n.claim(e, false)
	n.env.Out.Changed |= output.Directory
	return true
}

func (n *names) release(e *entry) {
	for _, l := range [...]Label{e.label, e.alias} {
		if n.holder(l) == e {
			delete(n.held, l)
		}
	}
}

// claim gives a node its name if it may have it, and reports whether that changed anything.
// vouched says that a neighbour has known the node to hold it for a while.
func (n *names) claim(e *entry, vouched bool) bool {
	h := n.held[e.label]
	owner, kept := n.earlier[e.label]
	switch {
	case e.label == "", h != nil && h.firm, kept && owner != e.ID:
		return false
	case h != nil && !vouched && h.entry.ID.Compare(e.ID) <= 0:
		return false
	}
	delete(n.earlier, e.label)
	n.held[e.label] = &holding{entry: e, since: n.env.Clock.Now(), firm: vouched || kept}
	if n.env.Out.Changed |= output.Directory; vouched {
		n.env.Out.Changed |= output.State
	}
	return true
}

// Review makes names firm, and hands on those whose holders have long gone. It is to be called every few seconds.
func (d *Directory) Review() {
	n, clock := &d.names, d.env.Clock
	meshed := !n.met.IsZero() && clock.Since(n.met) >= firmAfter // alone, a node cannot know that its name is free
	if meshed && clock.Since(n.met) > nameGrace {
		clear(n.earlier)
	}
	for _, e := range d.entries {
		if e != d.own && !e.Gone && clock.Since(e.alive) > Retention {
			d.mark(e, true)
		}
		h := n.held[e.label]
		switch {
		case h == nil || h.entry != e && h.entry.label == e.label && d.lapsed(h.entry):
			if !d.lapsed(e) {
				delete(n.held, e.label)
				n.claim(e, false)
			}
		case h.entry == e && !h.firm && (meshed || e != d.own) && clock.Since(h.since) >= firmAfter:
			h.firm = true
			d.env.Out.Changed |= output.State
		}
	}
	d.checkOwnName()
	d.reviewList()
}

// lapsed reports whether a node has been away for too long to keep a name from another.
func (d *Directory) lapsed(e *entry) bool {
	return (e.Gone || e.Record == nil) && d.env.Clock.Since(e.alive) > nameGrace
}

// Save returns the names that are firmly held, in order.
func (d *Directory) Save() (held []HeldName) {
	for _, e := range d.entries {
		if d.names.firm(e) && !d.lapsed(e) {
			held = append(held, HeldName{e.label, e.ID})
		}
	}
	for label, id := range d.names.earlier {
		held = append(held, HeldName{label, id})
	}
	slices.SortFunc(held, func(a, b HeldName) int { return cmp.Compare(a.Label, b.Label) })
	return held[:min(len(held), maxPresent)]
}
