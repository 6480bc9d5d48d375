package wire

import (
	"encoding/binary"
	"slices"
)

// citationBits is how much of the start of an id names a node in a citation.
const citationBits = 13

type citation uint16

func citationOf(id []byte) citation {
	return citation(binary.BigEndian.Uint16(id) >> (16 - citationBits))
}

// Term is a node that an abridged record can cite.
type Term struct {
	ID     NodeID
	Record *Statement
	// Gone says that the node has left the mesh, so that a neighbour may lack it.
	Gone bool
}

// Glossary is the terms of one directory. The zero Glossary is empty.
type Glossary struct {
	byCitation map[citation][]*Term // oldest first
	byKey      map[[4]byte]*Term
}

// Add takes in a term that has a record. Its other fields than the id may change afterwards.
func (g *Glossary) Add(t *Term) {
	if g.byCitation == nil {
		g.byCitation, g.byKey = map[citation][]*Term{}, map[[4]byte]*Term{}
	}
	c := citationOf(t.ID[:])
	g.byCitation[c], g.byKey[[4]byte(t.Record.Key[:])] = append(g.byCitation[c], t), t
}

// Remove undoes Add.
func (g *Glossary) Remove(t *Term) {
	c, start := citationOf(t.ID[:]), [4]byte(t.Record.Key[:])
	if g.byCitation[c] = slices.DeleteFunc(g.byCitation[c], func(other *Term) bool { return other == t }); len(g.byCitation[c]) == 0 {
		delete(g.byCitation, c)
	}
	if g.byKey[start] == t {
		delete(g.byKey, start)
	}
}

// citable returns the term that a writer may mean by a citation, or nil.
func (g *Glossary) citable(c citation) *Term {
	if terms := g.byCitation[c]; len(terms) == 1 && !terms[0].Gone {
		return terms[0]
	}
	return nil
}

// cited returns the term that a reader takes a citation for, or nil. Its directory may
// have just moved on from the writer's.
func (g *Glossary) cited(c citation) *Term {
	terms := g.byCitation[c]
	if len(terms) == 0 {
		return nil
	}
	return terms[max(0, slices.IndexFunc(terms, func(t *Term) bool { return !t.Gone }))]
}
