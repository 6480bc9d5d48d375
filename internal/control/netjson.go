package control

import (
	"net/netip"

	"meshd/internal/trust"
	"meshd/internal/wire"
)

// NetworkGraph is the NetJSON object of that name (netjson.org).
type NetworkGraph struct {
	Type     string      `json:"type"`
	Protocol string      `json:"protocol"`
	Version  string      `json:"version"`
	Metric   string      `json:"metric"`
	RouterID wire.NodeID `json:"router_id"`
	Label    string      `json:"label"`
	Nodes    []graphNode `json:"nodes"`
	Links    []graphLink `json:"links"`
}

type graphNode struct {
	ID         wire.NodeID    `json:"id"`
	Label      string         `json:"label"`
	Addresses  []netip.Addr   `json:"local_addresses"`
	Properties nodeProperties `json:"properties"`
}

type nodeProperties struct {
	Verdict    trust.Verdict  `json:"verdict"`
	Announced  []netip.Prefix `json:"announced"`
	GatewayFor []string       `json:"gateway_for,omitempty"` // the families for which the asked node uses it, or would
}

type graphLink struct {
	Source     wire.NodeID    `json:"source"`
	Target     wire.NodeID    `json:"target"`
	Cost       float64        `json:"cost"`
	Properties linkProperties `json:"properties"`
}

type linkProperties struct {
	Quality float64     `json:"link_quality"`
	Trust   trust.Trust `json:"trust"`
	Blamed  bool        `json:"blamed"`
}

// NetworkGraph returns the Topology in NetJSON. OpenWISP's graphs are
// undirected, so a link appears once, with the worse figures of its two directions.
func (s Snapshot) NetworkGraph() NetworkGraph {
	g := NetworkGraph{
		Type: "NetworkGraph", Protocol: "meshd", Version: s.Status.Version, Metric: "cost", RouterID: s.Status.ID,
		Label: "The mesh as " + Peer{s.Status.ID, s.Status.Name}.label() + " knows it", Nodes: []graphNode{}, Links: []graphLink{},
	}
	if s.Topology == nil {
		return g
	}
	for _, n := range s.Topology.Nodes {
		label := choose(n.Name != "", string(n.Name), n.brief())
		g.Nodes = append(g.Nodes, graphNode{n.ID, label, n.Addresses, nodeProperties{n.Verdict, n.Announced, s.Status.gatewayFor(n.ID)}})
	}
	index := map[[2]wire.NodeID]int{}
	for _, l := range s.Topology.Links {
		if i, seen := index[[2]wire.NodeID{l.To, l.From}]; seen {
			both, back := &g.Links[i], g.Links[i].Properties
			both.Cost = max(both.Cost, l.Cost)
			both.Properties = linkProperties{min(back.Quality, l.Quality), min(back.Trust, l.Trust), back.Blamed || l.Blamed}
			continue
		}
		index[[2]wire.NodeID{l.From, l.To}] = len(g.Links)
		g.Links = append(g.Links, graphLink{l.From, l.To, l.Cost, linkProperties{l.Quality, l.Trust, l.Blamed}})
	}
	return g
}
