package local

import (
	"net/netip"
	"slices"

	"meshd/internal/wire"
)

// This file is the node's record: the statement that the directory spreads. It is signed
// only when what it says changes, where other statements are signed for every flood.

// Record returns the node's record.
func (s *Self) Record() *wire.Statement { return s.record }

// rerecord signs a new record, and then a shorter statement for floods and replies to carry.
func (s *Self) rerecord() {
	details := s.details
	details.Version = s.settings.Version
	s.record = s.sign(nil, &details)
	if !details.Leaving {
		s.Restate(nil)
	}
	s.Recorded()
}

// SetGroups takes the multicast groups that the host has joined.
func (s *Self) SetGroups(groups []netip.Addr) {
	groups = slices.Compact(slices.SortedFunc(slices.Values(groups), netip.Addr.Compare))
	all := len(groups) > wire.MaxGroups
	if all {
		groups = nil
	}
	if all != s.details.AllGroups || !slices.Equal(groups, s.details.Groups) {
		s.details.Groups, s.details.AllGroups = groups, all
		s.rerecord()
	}
}

// Leave makes the node's record say that it has stopped.
func (s *Self) Leave() {
	s.details.Leaving = true
	s.rerecord()
}
