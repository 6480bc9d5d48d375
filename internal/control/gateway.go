package control

import (
	"fmt"
	"net/netip"
	"slices"

	"meshd/internal/proto"
	"meshd/internal/wire"
)

// Uplink is the verdict on the host's own default route.
type Uplink struct {
	Family string `json:"family"` // "IPv4" or "IPv6"
	Works  bool   `json:"works"`
	Reason string `json:"reason,omitempty"` // why it does not
	// Unneeded says that the host has no default route and is no gateway, as is usual for a gateway's client.
	Unneeded bool `json:"unneeded"`
}

// Gateway is the node that this one's packets for the default route go to, or would go to.
type Gateway struct {
	Family string `json:"family"` // "IPv4" or "IPv6"
	Peer
	Standby bool `json:"standby"` // the host's own uplink works, and comes first
}

// Offer is a gateway that this node does not use, since its default route is not in accept.
type Offer struct {
	Prefix netip.Prefix `json:"prefix"`
	Peer
}

func (o Offer) text() string {
	return fmt.Sprintf("%s offers %s; to use it, add %q to accept", o.label(), familyName(o.Prefix), o.Prefix)
}

func familyName(p netip.Prefix) string { return choose(p.Addr().Is4(), "IPv4", "IPv6") }

func describeGateway(g proto.Gateway, name Directory) Gateway {
	return Gateway{Family: familyName(g.Prefix), Peer: Peer{g.ID, name(g.ID)}}
}

// SetUplinks adds the verdicts on the host's own default routes to what the core knows of gateways.
func (s *Status) SetUplinks(uplinks []Uplink) {
	s.Uplinks = append([]Uplink{}, uplinks...)
	for i, g := range s.Gateways {
		s.Gateways[i].Standby = slices.ContainsFunc(uplinks, func(u Uplink) bool { return u.Works && u.Family == g.Family })
	}
}

func (s *Status) uplinkLines() (lines []string) {
	for _, u := range s.Uplinks {
		if !u.Unneeded {
			lines = append(lines, u.Family+choose(u.Works, " works"+choose(s.SharesUplink && s.announcesDefault(u.Family), ", and is shared", ""), " is dead: "+u.Reason))
		}
	}
	return lines
}

func (s *Status) announcesDefault(family string) bool {
	return slices.ContainsFunc(s.Announced, func(p netip.Prefix) bool { return p.Bits() == 0 && familyName(p) == family })
}

func (s *Status) gatewayLines() (lines []string) {
	for _, g := range s.Gateways {
		lines = append(lines, g.Family+" through "+g.label()+choose(g.Standby, ", should this node's own uplink fail", ""))
	}
	for _, u := range s.Uplinks {
		if u.Unneeded && !slices.ContainsFunc(s.Gateways, func(g Gateway) bool { return g.Family == u.Family }) {
			lines = append(lines, "none is known yet for "+u.Family)
		}
	}
	for _, o := range s.Offers {
		lines = append(lines, o.text())
	}
	return lines
}

// gatewayFor lists the families for which a node is this one's gateway.
func (s *Status) gatewayFor(id wire.NodeID) (families []string) {
	for _, g := range s.Gateways {
		if g.ID == id {
			families = append(families, g.Family)
		}
	}
	return families
}
