package daemon

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"meshd/internal/control"
	"meshd/internal/proto"
)

// trace follows the path to a node. A target that cannot be reached is the Trace's Failure, and no error.
func (d *daemon) trace(ctx context.Context, target string) (*control.Trace, error) {
	var running *proto.Trace
	var result *control.Trace
	if err := d.awaitLoop(ctx, func() bool {
		if running == nil {
			addr, err := d.resolve(target)
			if err != nil {
				result = &control.Trace{Strategy: d.config.Node.Default.Strategy, Hops: []control.Hop{}, Failure: err.Error()}
				return true
			}
			running = d.node.StartTrace(d.now, addr)
		}
		if running.Done {
			result = control.DescribeTrace(running, d.node.Name)
		}
		return running.Done
	}); err != nil {
		return nil, err
	}
	return result, nil
}

func (d *daemon) resolve(target string) (netip.Addr, error) {
	if addr, err := netip.ParseAddr(target); err == nil {
		return addr.Unmap().WithZone(""), nil
	}
	found := d.node.Find(target)
	if len(found) == 0 {
		found = d.node.Find(strings.ToLower(target))
	}
	switch {
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1:
		return netip.Addr{}, fmt.Errorf("%d known nodes go by that; give an address or a whole id", len(found))
	case target == string(d.config.Node.Name):
		return d.node.Addresses()[0], nil
	default:
		return netip.Addr{}, errUnknownNode
	}
}

var errUnknownNode = errors.New("no known node has that name, or an id that starts so; give an address or a whole id")
