package control

import (
	"fmt"
	"net/netip"
	"strconv"

	"meshd/internal/proto"
	"meshd/internal/proto/strategy"
	"meshd/internal/trust"
)

// Trace is the path that the default class's packets take to an address.
type Trace struct {
	Target    netip.Addr    `json:"target"`
	Node      *Node         `json:"node,omitempty"` // whose own address that is
	Strategy  strategy.Name `json:"strategy"`
	Encrypted bool          `json:"encrypted"`
	Hops      []Hop         `json:"hops"`
	Failure   string        `json:"failure,omitempty"` // why the target was not reached
}

// Hop is one hop of a Trace. Its trust and quality are by the node before it.
type Hop struct {
	Peer
	Trust       trust.Trust `json:"trust"`
	LinkQuality float64     `json:"link_quality"`
	Blamed      bool        `json:"blamed"`      // by this node
	RTTSeconds  float64     `json:"rtt_seconds"` // from this node; 0 if the hop did not answer
	Performance
}

// DescribeTrace copies a trace that is done.
func DescribeTrace(t *proto.Trace, name Directory) *Trace {
	trace := &Trace{Target: t.Target, Strategy: t.Strategy, Encrypted: t.Encrypted, Hops: []Hop{}, Failure: t.Failure}
	for _, h := range t.Hops {
		trace.Hops = append(trace.Hops, Hop{Peer{h.ID, name(h.ID)}, h.Trust, h.Quality, h.Blamed, h.RTT.Seconds(), describePerformance(h.Performance)})
	}
	return trace
}

// TraceText lays out the trace for a person to read.
func (s Snapshot) TraceText() string {
	if s.Trace == nil || len(s.Trace.Hops) == 0 {
		return ""
	}
	var t table
	t.add("", "HOP", "NODE", "TRUST", "LINK", "ROUND TRIP", "SPEED", "DELAY")
	for i, h := range s.Trace.Hops {
		t.add(choose(h.Blamed, "packets went missing on the link to this node", ""), strconv.Itoa(i+1), h.label(),
			fmt.Sprintf("%.2f", h.Trust), percent(h.LinkQuality), choose(h.RTTSeconds > 0, fmt.Sprintf("%.2f ms", 1000*h.RTTSeconds), "no answer"),
			speedText(h.Speed), h.delayText())
	}
	target := s.Trace.Target.String() + ", "
	if s.Trace.Node != nil {
		target = s.Trace.Node.Text() + ",\n"
	}
	heading := fmt.Sprintf("To %sby the %s strategy, %s:\n", target, s.Trace.Strategy, choose(s.Trace.Encrypted, "encrypted", "not encrypted"))
	return heading + t.text(t.widths[0]+2*columnGap)
}
