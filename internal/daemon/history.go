package daemon

import (
	"log/slog"
	"maps"
	"math"
	"slices"
	"strings"

	"meshd/internal/control"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

const (
	maxSamples = 120 // for each neighbour
	// trustStep is the least change that is worth a sample.
	trustStep = 0.005
)

// history has each neighbour's recent changes of trust. It has no timer of its
// own, so it costs an idle node nothing.
type history struct {
	samples map[wire.NodeID][]control.Sample
}

// sampleTrust returns the neighbours, one link of each.
func (d *daemon) sampleTrust() []proto.Neighbor {
	neighbors := slices.CompactFunc(d.node.Neighbors(d.now), func(a, b proto.Neighbor) bool { return a.ID == b.ID })
	if d.samples == nil {
		d.samples = map[wire.NodeID][]control.Sample{}
	}
	maps.DeleteFunc(d.samples, func(id wire.NodeID, _ []control.Sample) bool {
		return !slices.ContainsFunc(neighbors, func(n proto.Neighbor) bool { return n.ID == id })
	})
	for _, n := range neighbors {
		d.samples[n.ID] = addSample(d.samples[n.ID], control.Sample{Time: d.now, Trust: n.Trust, Verdict: n.Verdict})
	}
	return neighbors
}

func addSample(samples []control.Sample, s control.Sample) []control.Sample {
	if n := len(samples); n > 0 && samples[n-1].Verdict == s.Verdict && math.Abs(float64(samples[n-1].Trust-s.Trust)) < trustStep {
		return samples
	}
	return append(slices.Delete(samples, 0, max(0, len(samples)+1-maxSamples)), s)
}

func (d *daemon) describeHistory() []control.History {
	all := []control.History{}
	for _, n := range d.sampleTrust() {
		all = append(all, control.History{
			Peer:    control.Peer{ID: n.ID, Name: d.node.Name(n.ID)},
			Samples: append(slices.Clone(d.samples[n.ID]), control.Sample{Time: d.now, Trust: n.Trust, Verdict: n.Verdict}),
		})
	}
	return all
}

// describeEvents adds the names that have become known since.
func (d *daemon) describeEvents() []control.Event {
	events := []control.Event{}
	for _, record := range d.log.events() {
		event := control.Event{Time: record.Time, Level: strings.ToLower(record.Level.String()), Message: record.Message, Details: []control.Detail{}}
		for _, attr := range d.withNames(slices.Collect[slog.Attr](record.Attrs)) {
			event.Details = append(event.Details, control.Detail{Key: attr.Key, Value: attr.Value.String()})
		}
		events = append(events, event)
	}
	return events
}
