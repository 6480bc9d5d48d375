package control

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"meshd/internal/proto"
	"meshd/internal/wire"
)

// Node is one entry of the directory.
type Node struct {
	ID   wire.NodeID `json:"id"`
	Name wire.Name   `json:"name"`
	// Label is the host name that leads to this node and no other. Alias does too, even if the node loses its name.
	Label     string         `json:"label"`
	Alias     string         `json:"alias"`
	Addresses []netip.Addr   `json:"addresses"` // IPv4 first
	Announced []netip.Prefix `json:"announced"`
	Groups    []netip.Addr   `json:"groups"`
	Version   wire.Release   `json:"version"` // empty if it is not known
	// AliveSecondsAgo is how long ago it was last known to be alive.
	AliveSecondsAgo int64 `json:"alive_seconds_ago"`
	Gone            bool  `json:"gone"`
	Self            bool  `json:"self"`
}

// DescribeNodes takes a node's directory.
func DescribeNodes(now time.Time, node *proto.Node) (nodes []Node) {
	for _, l := range node.Nodes(now) {
		nodes = append(nodes, DescribeNode(l))
	}
	return nodes
}

// DescribeNode takes one entry of the directory.
func DescribeNode(l proto.Listing) Node {
	return Node{
		ID: l.ID, Name: l.Name, Label: l.Label, Alias: l.Alias, Version: l.Version,
		Addresses: append([]netip.Addr{}, l.Addresses...), Announced: append([]netip.Prefix{}, l.Announced...),
		Groups: append([]netip.Addr{}, l.Groups...), AliveSecondsAgo: int64(l.Silent / time.Second), Gone: l.Gone, Self: l.Self,
	}
}

// Text gives the node's label, the start of its id and its addresses.
func (n Node) Text() string {
	return fmt.Sprintf("%s (%s) at %s", n.Label, n.ID.String()[:shownID], strings.Join(each(n.Addresses, netip.Addr.String), " and "))
}

// NodesText lays out the directory for a person to read.
func (s Snapshot) NodesText() string {
	var t table
	t.add("", "NAME", "IPV4", "IPV6", "ALIVE")
	for _, n := range s.Nodes {
		ipv4, ipv6 := "-", "-"
		notes := []string{"id " + n.ID.String()[:8], "version " + cmp.Or(string(n.Version), "unknown")}
		for _, addr := range n.Addresses {
			switch {
			case addr.Is4() && ipv4 == "-":
				ipv4 = addr.String()
			case addr.Is6() && ipv6 == "-":
				ipv6 = addr.String()
			default:
				notes = append(notes, "also "+addr.String())
			}
		}
		if n.Name != "" && !strings.EqualFold(string(n.Name), n.Label) {
			notes = append(notes, "calls itself "+string(n.Name))
		}
		if len(n.Announced) > 0 {
			notes = append(notes, "announces "+strings.Join(each(n.Announced, netip.Prefix.String), " "))
		}
		t.add(strings.Join(notes, ", "), n.Label, ipv4, ipv6, n.aliveText())
	}
	return t.text(2)
}

func (n Node) aliveText() string {
	var ago string
	switch seconds := n.AliveSecondsAgo; {
	case n.Self:
		return "this node"
	case seconds < 120:
		ago = fmt.Sprintf("%d s ago", seconds)
	case seconds < 2*3600:
		ago = fmt.Sprintf("%d min ago", seconds/60)
	default:
		ago = fmt.Sprintf("%d h ago", seconds/3600)
	}
	return ago + choose(n.Gone, "; gone", "")
}
