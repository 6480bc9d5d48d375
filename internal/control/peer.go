package control

import (
	"strings"

	"meshd/internal/wire"
)

const (
	// shownName is as much of a name as a table has room for.
	shownName = 20
	shownID   = 8
)

// Peer is a node's id and the name that it has signed, which is empty until
// that has been seen. Names need not be unique.
type Peer struct {
	ID   wire.NodeID `json:"id"`
	Name wire.Name   `json:"name"`
}

// label is the name and the start of the id, or with no name, the whole id.
func (p Peer) label() string {
	if p.Name == "" {
		return p.ID.String()
	}
	return p.brief()
}

// brief is label, but never has the whole id.
func (p Peer) brief() string {
	name, id := string(p.Name), p.ID.String()[:shownID]
	if name == "" {
		return id
	}
	if len(name) > shownName {
		name = name[:shownName-1] + "~"
	}
	return name + " (" + id + ")"
}

func briefly(peers []Peer) string { return strings.Join(each(peers, Peer.brief), ", ") }

// Directory gives the name of a node, as proto.Node.Name does.
type Directory func(wire.NodeID) wire.Name

func (name Directory) peers(ids []wire.NodeID) []Peer {
	peers := make([]Peer, len(ids))
	for i, id := range ids {
		peers[i] = Peer{id, name(id)}
	}
	return peers
}
