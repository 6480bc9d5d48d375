package control

import (
	"time"

	"meshd/internal/trust"
)

// Event is a line of the log, at the level info or above.
type Event struct {
	Time    time.Time `json:"time"`
	Level   string    `json:"level"` // "info", "warn" or "error"
	Message string    `json:"message"`
	Details []Detail  `json:"details"`
}

// Detail is one attribute of an Event.
type Detail struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

// History is a neighbour's recent trust.
type History struct {
	Peer
	// Samples has the oldest first. Each holds until the next, and the last is the present.
	Samples []Sample `json:"samples"`
}

// Sample is a neighbour's standing at one moment.
type Sample struct {
	Time    time.Time     `json:"time"`
	Trust   trust.Trust   `json:"trust"`
	Verdict trust.Verdict `json:"verdict"`
}
