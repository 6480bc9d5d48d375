package daemon

import (
	"maps"
	"math"
	"slices"
	"time"

	"meshd/internal/control"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

const (
	maxSamples = 120 // for each neighbour
	// trustStep is the least change that is worth a sample.
	trustStep = 0.005
)

// trustHistory has each neighbour's recent changes of trust. It has no timer of
// its own, so it costs an idle node nothing.
type trustHistory struct {
	samples map[wire.NodeID][]control.Sample
}

// sample records the trust of the neighbours, and forgets those that have gone. It
// takes the node's list of links, and cuts that down in place to one for each neighbour.
func (h *trustHistory) sample(now time.Time, links []proto.Neighbor) []proto.Neighbor {
	neighbors := slices.CompactFunc(links, func(a, b proto.Neighbor) bool { return a.ID == b.ID })
	if h.samples == nil {
		h.samples = map[wire.NodeID][]control.Sample{}
	}
	maps.DeleteFunc(h.samples, func(id wire.NodeID, _ []control.Sample) bool {
		return !slices.ContainsFunc(neighbors, func(n proto.Neighbor) bool { return n.ID == id })
	})
	for _, n := range neighbors {
		h.samples[n.ID] = addSample(h.samples[n.ID], control.Sample{Time: now, Trust: n.Trust, Verdict: n.Verdict})
	}
	return neighbors
}

func addSample(samples []control.Sample, s control.Sample) []control.Sample {
	if n := len(samples); n > 0 && samples[n-1].Verdict == s.Verdict && math.Abs(float64(samples[n-1].Trust-s.Trust)) < trustStep {
		return samples
	}
	return append(slices.Delete(samples, 0, max(0, len(samples)+1-maxSamples)), s)
}

// describe returns each neighbour's samples, which end with its trust at present.
func (h *trustHistory) describe(now time.Time, links []proto.Neighbor, name func(wire.NodeID) wire.Name) []control.History {
	all := []control.History{}
	for _, n := range h.sample(now, links) {
		all = append(all, control.History{
			Peer:    control.Peer{ID: n.ID, Name: name(n.ID)},
			Samples: append(slices.Clone(h.samples[n.ID]), control.Sample{Time: now, Trust: n.Trust, Verdict: n.Verdict}),
		})
	}
	return all
}
