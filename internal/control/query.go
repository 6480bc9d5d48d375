package control

import (
	"context"
	"time"
)

// Query says what a Snapshot should have besides the parts that every one has.
type Query struct {
	// Names waits a moment for the names of neighbours that have not said them yet.
	Names    bool `json:"names,omitempty"`
	Nodes    bool `json:"nodes,omitempty"`
	Topology bool `json:"topology,omitempty"`
	Events   bool `json:"events,omitempty"`
	History  bool `json:"history,omitempty"`
	// Ledger waits up to two seconds for the bank. Balance does not wait: it
	// puts the bank's last answer into the Counters, and asks for another.
	Ledger  bool `json:"ledger,omitempty"`
	Balance bool `json:"balance,omitempty"`
	// Find puts into Nodes only the one that has this name, address or id, or else fails.
	Find string `json:"find,omitempty"`
	// Trace is an address, a name, an id or the start of one. It can set off a
	// route discovery, so it must never come from a client of the HTTP server.
	Trace string `json:"trace,omitempty"`
	// Reload has the daemon read its config again first. It must never come from there either.
	Reload bool `json:"reload,omitempty"`
}

// Source takes a Snapshot. It may be called from several goroutines at once.
type Source func(context.Context, Query) (Snapshot, error)

// patience is how long the daemon may take to answer.
func (q Query) patience() time.Duration {
	if q.Trace != "" || q.Reload {
		return slowTimeout
	}
	return answerTimeout
}

func (q Query) answeredBy(s *Snapshot) bool {
	lacksLedger := q.Ledger && s.Ledger == nil
	lacksTrace := q.Trace != "" && s.Trace == nil
	lacksNodes := q.Nodes && s.Nodes == nil
	lacksNode := q.Find != "" && len(s.Nodes) != 1
	return !lacksNode && !lacksLedger && !lacksTrace && !lacksNodes
}
