package output

import (
	"errors"

	"meshd/internal/wire"
)

// Counters only ever grow.
type Counters struct {
	Dropped [Reasons]uint64
	Events  [Events]uint64
}

// Reason is why something was dropped. docs/metrics.md explains each.
type Reason uint8

// The reasons, and their number.
const (
	Malformed Reason = iota
	Unsupported
	UnknownCitation
	Stranger
	Forged
	Replayed
	RateLimited
	TableFull
	Misrouted
	BadRoute
	Oversized
	Unacknowledged
	NoRoute
	HoldFull
	HalfLost
	NotRelaying
	NotAccepted
	OffLimits
	Refused
	WindowFull
	GivenUp
	Duplicate
	NotInSegment
	Foe
	BadHandshake
	NoSession
	UnknownSession
	CannotDecrypt
	Unencrypted
	NoListener
	MulticastRationed
	Reasons
)

var reasonNames = [Reasons]string{
	Malformed:       "malformed",
	Unsupported:     "unsupported",
	UnknownCitation: "unknown_citation",
	Stranger:        "stranger",
	Forged:          "forged",
	Replayed:        "replayed",
	RateLimited:     "rate_limited",
	TableFull:       "table_full",
	Misrouted:       "misrouted",
	BadRoute:        "bad_source_route",
	Oversized:       "oversized",
	Unacknowledged:  "unacknowledged",
	NoRoute:         "no_route",
	HoldFull:        "hold_full",
	HalfLost:        "half_lost",
	NotRelaying:     "not_relaying",
	NotAccepted:     "not_accepted",
	OffLimits:       "off_limits",
	Refused:         "refused",
	WindowFull:      "window_full",
	GivenUp:         "given_up",
	Duplicate:       "duplicate",
	NotInSegment:    "not_in_segment",
	Foe:             "foe",
	BadHandshake:    "bad_handshake",
	NoSession:       "no_session",
	UnknownSession:  "unknown_session",
	CannotDecrypt:   "cannot_decrypt",
	Unencrypted:     "unencrypted",

	NoListener:        "no_listener",
	MulticastRationed: "multicast_rationed",
}

func (r Reason) String() string { return reasonNames[r] }

// Unreadable returns the reason for an error from package wire.
func Unreadable(err error) Reason {
	switch {
	case errors.Is(err, wire.ErrUnsupported):
		return Unsupported
	case errors.Is(err, wire.ErrUnknownCitation):
		return UnknownCitation
	}
	return Malformed
}

// Event is something that is counted.
type Event uint8

// The events, and their number.
const (
	ControlFramesSent Event = iota
	ControlBytesSent
	SignatureChecks
	Discoveries
	FailedDiscoveries
	Floods
	DirectoryNews
	DirectoryComparisons
	Guesses
	Fetches
	RouteChanges
	LinkFailures
	Receipts
	Inquiries
	Blames
	Convictions
	AlteredPackets
	WrappedSent
	WrappedRelayed
	WrappedDelivered
	StreamChallenges
	Retransmissions
	PiggybackedAcks
	PathFailures
	ForwardRepairs
	ReturnRepairs
	FailedRepairs
	FailedPaths
	UnprovenFlows
	Handshakes
	FailedHandshakes
	LostSessions
	MulticastSent
	MulticastDelivered
	MulticastFramesSent
	MulticastBytesSent
	MulticastDuplicates
	MulticastRepairs
	MulticastInterests
	MulticastCopies
	Events
)

var eventNames = [Events]struct{ name, help string }{
	ControlFramesSent:    {"control_frames_sent", "Control frames sent."},
	ControlBytesSent:     {"control_sent_bytes", "Bytes of control frames sent, without link-layer headers."},
	SignatureChecks:      {"signature_checks", "Ed25519 signatures checked."},
	Discoveries:          {"route_discoveries", "Route discoveries that this node began."},
	FailedDiscoveries:    {"route_discovery_failures", "Route discoveries that found nothing."},
	Floods:               {"floods", "Floods that this node began: requests, their retries, and announcements."},
	DirectoryNews:        {"directory_broadcasts", "Broadcasts that passed on nodes' records, or their answers to a round."},
	DirectoryComparisons: {"directory_comparisons", "Times that this node compared its directory with a neighbour's that differed."},
	Guesses:              {"route_guesses", "Paths that this node guessed from the map, and tried in place of a flood."},
	Fetches:              {"route_fetches", "Known paths that this node renewed without a flood."},
	RouteChanges:         {"route_changes", "Times that a route in use moved to another next hop."},
	LinkFailures:         {"link_failures", "Times that a link stopped answering."},
	Receipts:             {"receipts", "Valid receipts from destinations."},
	Inquiries:            {"inquiries", "Inquiries into lost packets that this node began."},
	Blames:               {"blames", "Times that an inquiry blamed a link."},
	Convictions:          {"convictions", "Times that a node was judged malicious."},
	AlteredPackets:       {"altered_packets", "Packets that a neighbour was overheard to forward altered."},
	WrappedSent:          {"wrapped_frames_sent", "Data frames sent as their origin."},
	WrappedRelayed:       {"wrapped_frames_relayed", "Data frames passed on for others."},
	WrappedDelivered:     {"wrapped_frames_received", "Data frames accepted as their target."},
	StreamChallenges:     {"stream_challenges", "Challenges sent to the origin of data frames that might be a recording."},
	Retransmissions:      {"retransmissions", "Reliable packets sent again."},
	PiggybackedAcks:      {"piggybacked_acks", "Acknowledgements of reliable packets that rode on other data."},
	PathFailures:         {"reliable_path_failures", "Times that a reliable path stopped acknowledging, and the next was tried."},
	ForwardRepairs:       {"split_forward_repairs", "Forward segments that this manager repaired."},
	ReturnRepairs:        {"split_return_repairs", "Return segments that this manager repaired."},
	FailedRepairs:        {"split_failed_repairs", "Segment repairs that failed, so that the source had to start again."},
	FailedPaths:          {"failed_paths", "Times that a path was given up because receipts did not prove that it delivers."},
	UnprovenFlows:        {"unproven_flows", "Times that plain traffic was wrapped because receipts could not tell whether it arrives."},
	Handshakes:           {"session_handshakes", "End-to-end handshakes that gave a session, at either end."},
	FailedHandshakes:     {"session_handshake_failures", "End-to-end handshakes that this node began, and that got no response."},
	LostSessions:         {"sessions_lost", "Times that a peer said it no longer has a session."},

	MulticastSent:       {"multicast_packets_sent", "Multicast packets from this host that had a listener."},
	MulticastDelivered:  {"multicast_packets_received", "Multicast packets given to this host."},
	MulticastFramesSent: {"multicast_frames_sent", "Frames sent with a multicast packet or a part of one, as its origin or a relay."},
	MulticastBytesSent:  {"multicast_sent_bytes", "Bytes of frames sent with multicast packets, without link-layer headers."},
	MulticastDuplicates: {"multicast_duplicates", "Further copies heard of a multicast packet."},
	MulticastRepairs:    {"multicast_repairs", "Multicast packets sent again, or late, for a neighbour that may lack them."},
	MulticastInterests:  {"multicast_interests", "Control messages sent to graft, prune or repair a multicast tree."},
	MulticastCopies:     {"multicast_encrypted_copies", "Copies of multicast packets sent encrypted to one listener."},
}

func (e Event) String() string { return eventNames[e].name }

// Help describes the event in a sentence.
func (e Event) Help() string { return eventNames[e].help }
