// Package discovery finds paths. Its Seeker asks, by flooding; its Responder
// answers requests, and takes replies into the routing table (AOTDV, 4.4).
package discovery

import (
	"meshd/internal/proto/flood"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/witness"
)

// Layers are those below discovery.
type Layers struct {
	routing.Layers
	Floods     *flood.Flooder
	Routes     *routing.Table
	Witness    *witness.Witness
	Strategies *strategies.Registry
}
