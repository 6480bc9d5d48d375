package lab

import (
	"fmt"
	"net/netip"

	"meshd/internal/wire"
)

// maxNode is the highest number that Numbered has an address for.
const maxNode = 256*250 - 1

// Node is a host with at least one radio.
type Node struct {
	*Host
	ID int
	// Radios holds radio0, radio1 and so on: one for each medium that the node
	// is on, in the order in which the media were added.
	Radios []*Radio
	// Daemon is the meshd last started on the node, or nil.
	Daemon *Daemon
}

func (l *Lab) ensureNode(id int) (*Node, error) {
	if node, ok := l.nodes[id]; ok {
		return node, nil
	}
	host, err := l.AddHost(fmt.Sprintf("node%d", id))
	if err != nil {
		return nil, err
	}
	l.nodes[id] = &Node{Host: host, ID: id}
	return l.nodes[id], nil
}

// Radio returns radio0.
func (n *Node) Radio() *Radio { return n.Radios[0] }

// MAC returns the address of radio0. Radio r of node n has 02:00:00:rr:nn:nn.
func (n *Node) MAC() wire.MAC { return n.Radio().MAC }

// Numbered is the IPv4 address that goes with the node's number, from 10.77.0.1
// for node 0. The node has it under StaticRoutes and DaemonOptions.Numbered.
func (n *Node) Numbered() netip.Addr {
	return netip.AddrFrom4([4]byte{10, 77, byte(n.ID / 250), byte(n.ID%250 + 1)})
}
