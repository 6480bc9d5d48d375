package daemon

import (
	"net/netip"
	"time"

	"meshd/internal/control"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

// traceNode is what a tracer asks of the protocol core.
type traceNode interface {
	nodeFinder
	Name(wire.NodeID) wire.Name
	StartTrace(now time.Time, target netip.Addr) *proto.Trace
}

// tracer is one client's trace of the path to a node.
type tracer struct {
	target  string // an address, a name or the start of an id
	running *proto.Trace
	result  *control.Trace
}

// step starts the trace or checks on it, and reports whether the result is ready. It runs on the loop.
func (t *tracer) step(now time.Time, node traceNode, settings *proto.Settings) (done bool) {
	if t.running == nil {
		addr, err := resolve(node, t.target)
		if err != nil {
			t.result = &control.Trace{Strategy: settings.Default.Strategy, Hops: []control.Hop{}, Failure: err.Error()}
			return true
		}
		t.running = node.StartTrace(now, addr)
	}
	if t.running.Done {
		t.result = control.DescribeTrace(t.running, node.Name)
		if l, ok := node.Holding(t.running.Target); ok {
			found := control.DescribeNode(l)
			t.result.Node = &found
		}
	}
	return t.running.Done
}
