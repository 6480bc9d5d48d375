package trial

import (
	"cmp"
	"slices"
	"time"

	"meshd/internal/sim"
	"meshd/internal/sim/scenario"
)

// flow is a stream of datagrams, and what the terrain offered each when it was sent.
type flow struct {
	data, acks *sim.Flow
	shortest   []int // in hops, through any relay; 0 if there was no path
	honestPath []bool
}

func (r *run) startFlow(p pair) {
	t := r.Traffic
	f := &flow{data: r.protocol.Open(p.from, p.to, t.Size)}
	r.flows = append(r.flows, f)
	if t.AckSize > 0 {
		f.acks = r.protocol.Open(p.to, p.from, t.AckSize)
		f.data.OnArrival = func() { r.world.After(0, f.acks.Send) }
	}
	var send func()
	send = func() {
		if r.world.Elapsed() >= r.Duration-scenario.Drain || t.Count > 0 && len(f.shortest) == t.Count {
			return
		}
		hops := r.terrain.Hops(p.from, p.to, func(int) bool { return true })
		honest := hops > 0 && (r.Attackers.Count == 0 || r.terrain.Hops(p.from, p.to, r.honest) > 0)
		f.shortest, f.honestPath = append(f.shortest, hops), append(f.honestPath, honest)
		f.data.Send()
		r.world.After(time.Duration(float64(time.Second)/t.Rate), send)
	}
	send()
}

func (r *run) honest(node int) bool { return r.conducts[node].Honest() }

// measureTraffic returns the number of data packets that were sent.
func (r *run) measureTraffic(result *Result) (sent float64) {
	var honest, routed, taken, least, acked float64
	var latencies []float64
	var sum float64
	for _, f := range r.flows {
		for i, d := range f.data.Datagrams {
			if sent++; f.honestPath[i] {
				honest++
			}
			if d.Arrived.IsZero() {
				result.Breakdowns[Losses][r.cause(d, f.shortest[i] > 0)]++
				continue
			}
			ms := d.Arrived.Sub(d.Sent).Seconds() * 1000
			latencies, sum = append(latencies, ms), sum+ms
			if d.Hops > 0 && f.shortest[i] > 0 {
				// A packet that waited for a route may have found the nodes closer than they were.
				routed, taken, least = routed+1, taken+float64(d.Hops), least+float64(min(d.Hops, f.shortest[i]))
			}
		}
		for i := 0; f.acks != nil && i < len(f.acks.Datagrams); i++ {
			if !f.acks.Datagrams[i].Arrived.IsZero() {
				acked++
			}
		}
	}
	arrived := float64(len(latencies))
	result.Figures[packetsSent] = sent
	result.ratio(Delivery, arrived, sent)
	result.ratio(HonestPath, honest, sent)
	result.ratio(latency, sum, arrived)
	result.ratio(meanHops, taken, routed)
	result.ratio(optimality, least, taken)
	result.ratio(throughput, arrived*float64(8*r.Traffic.Size)/1000, (r.Duration - scenario.Drain - r.Traffic.Start).Seconds())
	if slices.Sort(latencies); arrived > 0 {
		result.Figures[medianLatency] = latencies[len(latencies)/2]
	}
	if r.Traffic.AckSize > 0 {
		result.ratio(ackDelivery, acked, sent)
	}
	return sent
}

// cause says why a datagram did not arrive.
func (r *run) cause(d sim.Datagram, connected bool) string {
	place := "routing"
	switch {
	case !connected:
		place = "no_path"
	case len(d.Trail) > 0:
		place = "routing_at_relay"
	case r.Protocol == scenario.Meshd:
		place = "routing_at_source"
	}
	return cmp.Or(string(d.Lost), place)
}
