package control

import (
	"meshd/internal/ledger"
	"meshd/internal/proto/output"
	"meshd/internal/udplink"
)

// Counters are totals since the daemon started.
type Counters struct {
	Dropped map[Reason]uint64  `json:"dropped"`
	Events  map[string]uint64  `json:"events"` // by the name of an output.Event
	Queries map[Outcome]uint64 `json:"dns_queries"`
	// CapturesLost counts samples that a tap had no room for. The packets themselves went on.
	CapturesLost uint64         `json:"captures_lost"`
	Repairs      uint64         `json:"repairs"`
	Ledger       LedgerCounters `json:"ledger"`
}

// Reason is why a frame or a packet was dropped: the name of an output.Reason,
// a udplink.Reason, or one of the constants here. docs/metrics.md explains each.
type Reason string

// The reasons for which the daemon and the kernel drop, before or after the core.
const (
	Flood       Reason = "flood"
	SocketFull  Reason = "socket_full"
	Truncated   Reason = "truncated"
	LinkDown    Reason = "link_down"
	QueueFull   Reason = "queue_full"
	FrameTooBig Reason = "frame_too_big"
	SendFailed  Reason = "send_failed"
	TunFull     Reason = "tun_full"
	TunRefused  Reason = "tun_refused"
	Outsider    Reason = "outsider"

	DNSMalformed Reason = "dns_malformed"
	DNSStranger  Reason = "dns_stranger"
	DNSLimited   Reason = "dns_limited"
)

// Reasons lists every reason.
func Reasons() []Reason {
	var all []Reason
	for r := range output.Reasons {
		all = append(all, Reason(r.String()))
	}
	for _, r := range udplink.Reasons() {
		all = append(all, Reason(r))
	}
	all = append(all, DNSMalformed, DNSStranger, DNSLimited)
	return append(all, Flood, SocketFull, Truncated, LinkDown, QueueFull, FrameTooBig, SendFailed, TunFull, TunRefused, Outsider)
}

func describeCounters(core *output.Counters) Counters {
	c := Counters{Dropped: map[Reason]uint64{}, Events: map[string]uint64{}, Queries: map[Outcome]uint64{}, Ledger: DescribeLedgerCounters(ledger.Counters{})}
	for r := range output.Reasons {
		c.Dropped[Reason(r.String())] = core.Dropped[r]
	}
	for e := range output.Events {
		c.Events[e.String()] = core.Events[e]
	}
	return c
}
