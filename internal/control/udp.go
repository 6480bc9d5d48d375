package control

import (
	"fmt"
	"net/netip"

	"meshd/internal/udplink"
)

// UDP is the state of the links over UDP.
type UDP struct {
	Listen netip.AddrPort `json:"listen,omitzero"` // while the port is open
	Links  int            `json:"links"`           // whichever end dialled
	Peers  []UDPPeer      `json:"peers"`
}

// UDPPeer is one of the config's peers.
type UDPPeer struct {
	Peer     udplink.Peer   `json:"peer"`
	Linked   bool           `json:"linked"`
	Endpoint netip.AddrPort `json:"endpoint,omitzero"`
	Problem  string         `json:"problem,omitempty"`
}

// peerProblems words each problem to follow the peer's name. One with no fix is no fault.
var peerProblems = map[udplink.Problem]struct{ what, fix string }{
	udplink.Unresolved:   {"cannot be resolved", "check the name, and this host's DNS"},
	udplink.InsideMesh:   {"has only addresses inside the mesh", "name it by an address that can be reached without the mesh"},
	udplink.NoAnswer:     {"does not answer", "check that it has listen set, that this host has a route to it, and that firewalls let UDP through to that port"},
	udplink.Full:         {"has no room for another link", "link to another node"},
	udplink.OtherMeshKey: {"does not have the same mesh key", "give both the same mesh_key_file, or none"},
	udplink.Self:         {"is this node", ""},
}

// DescribeUDPPeer describes a peer for the status.
func DescribeUDPPeer(p udplink.PeerState) UDPPeer {
	return UDPPeer{Peer: p.Peer, Linked: p.Endpoint.IsValid(), Endpoint: p.Endpoint, Problem: peerProblems[p.Problem].what}
}

// UDPPeerWarning returns the warning that a peer calls for, or nothing.
func UDPPeerWarning(p udplink.PeerState) string {
	problem := peerProblems[p.Problem]
	return choose(problem.fix == "", "", fmt.Sprintf("the peer %s %s; %s", p.Peer, problem.what, problem.fix))
}

func (u *UDP) lines() (lines []string) {
	if u == nil {
		return nil
	}
	if u.Listen.IsValid() {
		lines = append(lines, fmt.Sprintf("listening on %v; links: %d", u.Listen, u.Links))
	}
	for _, p := range u.Peers {
		lines = append(lines, fmt.Sprint(p.Peer, " ", p.state()))
	}
	return lines
}

func (p UDPPeer) state() string {
	switch {
	case p.Linked:
		return "is linked" + choose(p.Endpoint.String() == string(p.Peer), "", " at "+p.Endpoint.String())
	case p.Problem != "":
		return p.Problem
	default:
		return "is being dialled"
	}
}
