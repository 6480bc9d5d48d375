package metrics

import (
	"strconv"

	"meshd/internal/control"
	"meshd/internal/ledger"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire"
)

// standing returns what reports a neighbour's name, and its place in the strategies and the community.
func (s scrape) standing() func(control.Neighbor) {
	info := s.gauge("neighbor_info", "Always 1; the label gives a neighbour's name.", "neighbor", "name")
	factor := s.gauge("neighbor_reliability_factor", "A neighbour's reliability factor, from 1 to 255.", "neighbor")
	credits := s.gauge("neighbor_credits", "Packets forwarded for a neighbour, less those that it forwarded.", "neighbor")
	limit := s.gauge("neighbor_credit_limit", "The most credits that a neighbour may have.", "neighbor")
	foe := s.gauge("neighbor_foe", "Whether a neighbour is a foe.", "neighbor")
	refused := s.gauge("neighbor_refused", "Whether this node refuses to relay for a neighbour.", "neighbor")
	refuses := s.gauge("neighbor_refusing", "Whether a neighbour refuses to relay for this node.", "neighbor")
	busy := s.gauge("neighbor_busy", "Whether a neighbour asks this node to go round it.", "neighbor")
	return func(n control.Neighbor) {
		id := n.ID.String()
		info(1, id, string(n.Name))
		factor(float64(n.Factor), id)
		credits(float64(n.Credits), id)
		foe(truth(n.Foe), id)
		refused(truth(n.Refused), id)
		refuses(truth(n.RefusesUs), id)
		busy(truth(n.Busy), id)
		if n.CreditLimit > 0 {
			limit(float64(n.CreditLimit), id)
		}
	}
}

func (s scrape) strategies(all []control.Route) {
	type kind struct {
		class    string
		strategy strategy.Name
	}
	// A node's addresses and networks each have a route, and all share one stream.
	type stream struct {
		class string
		node  wire.NodeID
	}
	kinds, seen := map[kind]int{}, map[stream]bool{}
	pathPairs := map[wire.NodeID]bool{} // for each peer, whether the path pair to it is disjoint
	var waiting int
	var dearest control.Price
	for _, r := range all {
		kinds[kind{r.Class, r.Strategy}]++
		if key := (stream{r.Class, r.Node}); !seen[key] {
			seen[key] = true
			waiting += r.Waiting
		}
		if r.Price != nil {
			dearest = control.Price{Cost: max(dearest.Cost, r.Price.Cost), Ceiling: max(dearest.Ceiling, r.Price.Ceiling)}
		}
		if r.Split != nil {
			pathPairs[r.Node] = r.Split.Disjoint
		}
	}
	routes := s.gauge("strategy_routes", "Addresses and networks to which a path is known, by the strategy in use.", "class", "strategy")
	for k, n := range kinds {
		routes(float64(n), k.class, string(k.strategy))
	}
	s.gauge("reliable_waiting_packets", "Reliable packets that are not acknowledged yet.")(float64(waiting))
	s.gauge("priced_max_path_cost", "The cost of the dearest priced path in use.")(float64(dearest.Cost))
	s.gauge("priced_max_ceiling", "The most that this node has signed to pay for one packet.")(float64(dearest.Ceiling))
	counts := map[bool]int{false: 0, true: 0}
	for _, disjoint := range pathPairs {
		counts[disjoint]++
	}
	split := s.gauge("split_paths", "Split paths that end here, by whether their directions share only managers.", "disjoint")
	for disjoint, n := range counts {
		split(float64(n), strconv.FormatBool(disjoint))
	}
}

func (s scrape) ledger(c control.LedgerCounters) {
	if c.Balance != nil {
		s.gauge("ledger_balance", "This node's balance, by its bank's last answer.")(float64(*c.Balance))
	}
	s.gauge("ledger_unsettled_reports", "Reports that wait here for a bank.")(float64(c.Unsettled))
	for event := range ledger.Events {
		s.counter("ledger_"+event.String(), event.Help())(float64(c.Events[event.String()]))
	}
	refused := s.counter("ledger_reports_refused", "Reports that this bank refused.", "refusal")
	abandoned := s.counter("ledger_reports_abandoned", "This node's reports that a bank refused.", "refusal")
	for refusal := range ledger.Refusals {
		name := refusal.String()
		refused(float64(c.Refused[name]), name)
		abandoned(float64(c.Abandoned[name]), name)
	}
}
