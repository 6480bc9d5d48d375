package proto

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/address"
	"meshd/internal/proto/local"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/traffic"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// DefaultClass is the name of the class of all traffic that no other matches.
const DefaultClass = traffic.DefaultName

// MaxClasses is how many classes a node may have besides the default.
const MaxClasses = 16

type (
	// Class is some traffic, and how it travels.
	Class = traffic.Class
	// Match says which traffic.
	Match = traffic.Match
	// PortRange says to which ports.
	PortRange = traffic.PortRange
	// ForwardingPolicy says how it travels.
	ForwardingPolicy = strategies.ForwardingPolicy
)

// Settings are what an operator can choose. The node takes them as valid.
type Settings struct {
	// Prefix4 and Prefix6 hold the mesh's addresses. Like MeshKey, they cannot change while the node runs.
	Prefix4, Prefix6 netip.Prefix
	MeshKey          []byte

	Name wire.Name
	// Addresses are held besides the derived IPv6 address. Without an IPv4 one, that is derived too.
	Addresses []netip.Addr
	Announce  []netip.Prefix
	Accept    []netip.Prefix // besides the mesh's own prefixes
	// ShareUplink makes the node a gateway to public addresses, for the mesh and the private LANs that it announces.
	ShareUplink bool

	Paths         int // AOTDV's k
	Retries       int // floods after the first, before a sender is told that there is no route
	RouteLifetime time.Duration

	Trust trust.Settings
	// RequiredTrust is what the default class asks of a path. It is a
	// preference: if no path has it, the most trusted is used.
	RequiredTrust trust.Trust

	// Default carries the packets that none of Classes matches. Of those, the first that matches counts.
	Default ForwardingPolicy
	Classes []Class
	Priced  strategies.Settings

	Cooperation trust.CommunitySettings
	// Leaf makes the node relay for nobody, and say so.
	Leaf bool
}

// DefaultSettings are the same for the daemon and the simulator.
func DefaultSettings() Settings {
	return Settings{
		Prefix4:       wire.DefaultPrefixes.IPv4,
		Prefix6:       wire.DefaultPrefixes.IPv6,
		Paths:         3,
		Retries:       3,
		RouteLifetime: time.Minute,
		Trust:         trust.DefaultSettings(),
		RequiredTrust: 0.85,
		Default:       strategies.DefaultPolicy(),
		Priced:        strategies.DefaultSettings(),
	}
}

// LongestRouteLifetime is well below the time for which a node keeps its routing state about another. Its
// distance to that node must outlive every path that a neighbour has through it.
const LongestRouteLifetime = peers.Memory / 3

// InMesh reports whether addr is one of the mesh's own.
func (s *Settings) InMesh(addr netip.Addr) bool { return s.plan().InMesh(addr) }

func (s *Settings) plan() *address.Plan {
	return &address.Plan{Prefix4: s.Prefix4, Prefix6: s.Prefix6, Accept: s.Accept, SharesUplink: s.ShareUplink}
}

// Announced returns Announce, with the default routes that ShareUplink adds.
func (s *Settings) Announced() []netip.Prefix {
	prefixes := slices.Clone(s.Announce)
	for _, everywhere := range address.DefaultRoutes {
		if s.ShareUplink && !slices.Contains(prefixes, everywhere) {
			prefixes = append(prefixes, everywhere)
		}
	}
	return prefixes
}

func (s *Settings) local(version wire.Release) local.Settings {
	// A peer cannot tell which of its packets answer those of a class, so it is asked to encrypt them all.
	encrypts := s.Default.Encrypt || slices.ContainsFunc(s.Classes, func(c Class) bool { return c.Encrypt })
	return local.Settings{
		Name: s.Name, Version: version, Addresses: s.Addresses, Announce: s.Announced(), WantsEncryption: encrypts, SharesUplink: s.ShareUplink,
	}
}

func (s *Settings) routing() routing.Settings {
	return routing.Settings{Paths: s.Paths, Lifetime: s.RouteLifetime}
}
