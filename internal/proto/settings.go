package proto

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/priced"
	"meshd/internal/proto/reliable"
	"meshd/internal/proto/split"
	"meshd/internal/proto/strategy"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// MTU is the size of the largest packet that the TUN may hand to a node.
const MTU = 1500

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
	Priced  priced.Settings

	Cooperation trust.CommunitySettings
	// Leaf makes the node relay for nobody, and say so.
	Leaf bool
}

// DefaultSettings are the same for the daemon and the simulator.
func DefaultSettings() Settings {
	return Settings{
		Prefix4:       netip.MustParsePrefix("10.77.0.0/16"),
		Prefix6:       netip.MustParsePrefix("fd6d:6573:6864::/48"),
		Paths:         3,
		Retries:       3,
		RouteLifetime: time.Minute,
		Trust:         trust.DefaultSettings(),
		RequiredTrust: 0.85,
		Default: ForwardingPolicy{
			Strategy: strategy.Trusted, Reliable: reliable.DefaultParams(), Priced: priced.DefaultParams(), Split: split.DefaultParams(),
		},
		Priced: priced.Settings{EnergyCost: 1},
	}
}

// LongestRouteLifetime is well below the time for which a node remembers its distances.
const LongestRouteLifetime = 10 * time.Minute

// InMesh reports whether addr is one of the mesh's own.
func (s *Settings) InMesh(addr netip.Addr) bool {
	return s.Prefix4.Contains(addr) || s.Prefix6.Contains(addr)
}

// Within reports whether all of inner lies in outer.
func Within(inner, outer netip.Prefix) bool {
	return inner.Bits() >= outer.Bits() && outer.Contains(inner.Addr())
}

// believes reports whether another node's announcement of p counts here. The
// IPv6 mesh prefix is left to the keys that its addresses derive from.
func (s *Settings) believes(p netip.Prefix) bool {
	if Within(p, s.Prefix6) || p.Bits() > 0 && !p.Addr().IsGlobalUnicast() && !p.Addr().IsUnspecified() {
		return false
	}
	return Within(p, s.Prefix4) || slices.ContainsFunc(s.Accept, func(a netip.Prefix) bool { return Within(p, a) })
}

// covers reports whether an announced prefix stands for addr. One that
// encloses the mesh, as a default route does, leaves the mesh's addresses out.
func (s *Settings) covers(p netip.Prefix, addr netip.Addr) bool {
	return p.Contains(addr) && (!s.InMesh(addr) || Within(p, s.Prefix4))
}
