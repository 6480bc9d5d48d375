package ledger

// Counters are totals since Open, and one gauge.
type Counters struct {
	Events [Events]uint64
	// Refused counts the reports that this node refused as a bank.
	Refused [Refusals]uint64
	// Abandoned counts this node's own reports that ended in a refusal.
	Abandoned [Refusals]uint64
	// Unsettled is the number of reports that now wait for a bank.
	Unsettled int
}

// Event is something that is counted.
type Event uint8

// The events, and their number.
const (
	ReportsSent Event = iota
	ReportsAcknowledged
	ReportsOverflowed
	ReportsApplied
	ReportsReplayed
	PacketsSettled
	Malformed
	Unsupported
	NotServed
	RateLimited
	Busy
	Writes
	DiskErrors
	Events
)

var eventNames = [Events]struct{ name, help string }{
	ReportsSent:         {"reports_sent", "Reports sent to a bank, retries included."},
	ReportsAcknowledged: {"reports_acknowledged", "Reports that a bank acknowledged."},
	ReportsOverflowed:   {"reports_overflowed", "Reports given up because too many were waiting."},
	ReportsApplied:      {"reports_applied", "Reports that this bank applied."},
	ReportsReplayed:     {"reports_replayed", "Repeats of settled reports, which this bank acknowledged and did not apply."},
	PacketsSettled:      {"packets_settled", "Packets that this bank has paid relays for."},
	Malformed:           {"malformed", "Datagrams and claims that could not be read."},
	Unsupported:         {"unsupported", "Datagrams of an unknown version or kind."},
	NotServed:           {"not_served", "Datagrams meant for a bank, which this node is not."},
	RateLimited:         {"rate_limited", "Datagrams ignored because their sender sent too many."},
	Busy:                {"busy", "Datagrams ignored because too many were waiting."},
	Writes:              {"writes", "Transactions written to the ledger file."},
	DiskErrors:          {"disk_errors", "Times that the ledger file could not be read or written."},
}

func (e Event) String() string { return eventNames[e].name }

// Help describes the event in a sentence.
func (e Event) Help() string { return eventNames[e].help }
