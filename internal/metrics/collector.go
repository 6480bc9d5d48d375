package metrics

import (
	"context"
	"runtime"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"meshd/internal/control"
	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const snapshotTimeout = 5 * time.Second

// collector makes every series afresh from a snapshot at each scrape, so that
// those of a neighbour go when it does.
type collector struct{ source control.Source }

// Describe describes nothing, which lets each metric be declared where it is read.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(context.Background(), snapshotTimeout)
	defer cancel()
	snapshot, err := c.source(ctx, control.Query{Balance: true})
	if err != nil {
		out <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
		return
	}
	s := scrape{out}
	s.status(snapshot.Status)
	s.neighbors(snapshot.Neighbors)
	s.links(snapshot.Neighbors)
	s.routes(snapshot.Routes)
	s.strategies(snapshot.Routes)
	s.counters(snapshot.Counters)
	s.ledger(snapshot.Counters.Ledger)
}

type scrape struct{ out chan<- prometheus.Metric }

// series reports one value of a metric, given its labels' values.
type series func(value float64, labels ...string)

func (s scrape) metric(kind prometheus.ValueType, name, help string, labels []string) series {
	desc := prometheus.NewDesc("meshd_"+name, help, labels, nil)
	return func(value float64, labels ...string) {
		// Only a label that is not UTF-8 fails, as an interface's name can be.
		if metric, err := prometheus.NewConstMetric(desc, kind, value, labels...); err == nil {
			s.out <- metric
		}
	}
}

func (s scrape) gauge(name, help string, labels ...string) series {
	return s.metric(prometheus.GaugeValue, name, help, labels)
}

func (s scrape) counter(name, help string, labels ...string) series {
	return s.metric(prometheus.CounterValue, name+"_total", help, labels)
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func (s scrape) status(status control.Status) {
	s.gauge("build_info", "Always 1; the labels give the versions.", "version", "goversion")(1, status.Version, runtime.Version())
	s.gauge("node_info", "Always 1; the labels give this node's id and name.", "id", "name")(1, status.ID.String(), string(status.Name))
	s.gauge("relaying", "Whether this node can forward for others.")(truth(status.Relaying))
	byKernel := s.gauge("kernel_forwarding", "Whether the kernel forwards plain packets, so that the daemon need not.", "family")
	for _, f := range status.Forwarding {
		byKernel(truth(f.By == control.ByKernel), f.Family)
	}
	s.gauge("key_cloned", "Whether another node was lately seen with this node's key.")(truth(status.ClonedKey))
	s.gauge("warnings", "Warnings that the status lists.")(float64(len(status.Warnings)))
	s.gauge("interfaces", "Interfaces in use.")(float64(len(status.Interfaces)))
	s.gauge("neighbors", "Nodes to which this one has a link.")(float64(status.Neighbors))
	s.gauge("known_nodes", "Other nodes whose addresses are known.")(float64(status.KnownNodes))
	s.gauge("held_packets", "Packets that wait for a route.")(float64(status.HeldPackets))
	s.gauge("blamed_links", "Links that are avoided because packets went missing on them.")(float64(len(status.BlamedLinks)))
	s.udp(status.UDP)
	works := s.gauge("uplink_up", "Whether the host's own default route works.", "family")
	for _, uplink := range status.Uplinks {
		works(truth(uplink.Works), uplink.Family)
	}
}

func (s scrape) neighbors(links []control.Neighbor) {
	trusted := s.gauge("neighbor_trust", "Trust in a neighbour's conduct, from 0 to 1.", "neighbor")
	verdict := s.gauge("neighbor_verdict", "1 for the verdict on a neighbour, and 0 for the others.", "neighbor", "verdict")
	probation := s.gauge("neighbor_probation", "Whether a neighbour is on probation.", "neighbor")
	relaying := s.gauge("neighbor_relaying", "Whether a neighbour offers to forward.", "neighbor")
	standing := s.standing()
	seen := map[wire.NodeID]bool{}
	for _, n := range links {
		if seen[n.ID] {
			continue
		}
		seen[n.ID] = true
		id := n.ID.String()
		standing(n)
		trusted(float64(n.Trust), id)
		probation(truth(n.Probation), id)
		relaying(truth(n.Relaying), id)
		for _, v := range []trust.Verdict{trust.Trustworthy, trust.LessTrustworthy, trust.Suspect, trust.Malicious} {
			verdict(truth(n.Verdict == v), id, string(v))
		}
	}
}

func (s scrape) links(links []control.Neighbor) {
	labels := []string{"neighbor", "interface", "mac"}
	quality := s.gauge("neighbor_link_quality", "The chance that a frame and its answer both arrive, from 0 to 1.", labels...)
	overhearing := s.gauge("neighbor_overhearing", "Whether a neighbour's forwards can be overheard on a link.", labels...)
	rtt := s.gauge("neighbor_rtt_seconds", "The round-trip time of a link.", labels...)
	speed := s.gauge("neighbor_speed_bytes_per_second", "What a link carries towards the neighbour.", labels...)
	measured := s.gauge("neighbor_speed_measured", "Whether traffic has shown a link's speed.", labels...)
	delay := s.gauge("neighbor_delay_seconds", "The round-trip time of a link when nothing is queued.", labels...)
	signal := s.gauge("neighbor_signal_dbm", "The strength at which a neighbour is heard.", labels...)
	power := s.gauge("neighbor_power_watts", "The least transmit power that reaches a neighbour.", labels...)
	for _, n := range links {
		link := []string{n.ID.String(), n.Interface, n.MAC.String()}
		quality(n.LinkQuality, link...)
		overhearing(truth(n.Overhearing), link...)
		rtt(n.RTTSeconds, link...)
		power(float64(n.PowerMW)/1000, link...)
		if n.Speed != 0 {
			speed(n.Speed/8, link...)
			measured(truth(n.SpeedMeasured), link...)
		}
		if n.DelaySeconds != 0 {
			delay(n.DelaySeconds, link...)
		}
		if n.SignalDBm != 0 {
			signal(float64(n.SignalDBm), link...)
		}
	}
}

func (s scrape) routes(all []control.Route) {
	type count struct{ routes, paths, encrypted int }
	classes := map[string]count{proto.DefaultClass: {}}
	for _, r := range all {
		c := classes[r.Class]
		classes[r.Class] = count{c.routes + 1, c.paths + len(r.Paths), c.encrypted + int(truth(r.Encrypted))}
	}
	routes := s.gauge("routes", "Addresses and networks to which a path is known.", "class")
	paths := s.gauge("paths", "Paths that are known, spares included.", "class")
	encrypted := s.gauge("encrypted_routes", "Those of the routes whose traffic is encrypted.", "class")
	for class, c := range classes {
		encrypted(float64(c.encrypted), class)
		routes(float64(c.routes), class)
		paths(float64(c.paths), class)
	}
}

func (s scrape) counters(c control.Counters) {
	dropped := s.counter("dropped_packets", "Frames and packets that went no further, by reason.", "reason")
	for _, reason := range control.Reasons() {
		dropped(float64(c.Dropped[reason]), string(reason))
	}
	for event := range output.Events {
		s.counter(event.String(), event.Help())(float64(c.Events[event.String()]))
	}
	queries := s.counter("dns_queries", "DNS queries that got a reply, by outcome.", "outcome")
	for _, outcome := range control.Outcomes {
		queries(float64(c.Queries[outcome]), string(outcome))
	}
	s.counter("captures_lost", "Samples for which a tap had no room.")(float64(c.CapturesLost))
	s.counter("repairs", "Routes, rules and settings that had to be put right.")(float64(c.Repairs))
}
