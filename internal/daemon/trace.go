package daemon

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"meshd/internal/control"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

var errUnknownNode = errors.New("no known node has that name, or an id that starts so; give an address or a whole id")

// traceNode is what a tracer asks of the protocol core.
type traceNode interface {
	Addresses() []netip.Addr
	Find(text string) []netip.Addr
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
		addr, err := resolve(node, settings.Name, t.target)
		if err != nil {
			t.result = &control.Trace{Strategy: settings.Default.Strategy, Hops: []control.Hop{}, Failure: err.Error()}
			return true
		}
		t.running = node.StartTrace(now, addr)
	}
	if t.running.Done {
		t.result = control.DescribeTrace(t.running, node.Name)
	}
	return t.running.Done
}

func resolve(node traceNode, ownName wire.Name, target string) (netip.Addr, error) {
	if addr, err := netip.ParseAddr(target); err == nil {
		return addr.Unmap().WithZone(""), nil
	}
	found := node.Find(target)
	if len(found) == 0 {
		found = node.Find(strings.ToLower(target))
	}
	switch {
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1:
		return netip.Addr{}, fmt.Errorf("%d known nodes go by that; give an address or a whole id", len(found))
	case target == string(ownName):
		return node.Addresses()[0], nil
	default:
		return netip.Addr{}, errUnknownNode
	}
}
