package daemon

import (
	"context"
	"slices"
	"time"

	"meshd/internal/control"
	"meshd/internal/ledger"
	"meshd/internal/proto"
	"meshd/internal/proto/output"
)

// nameTimeout is how long a snapshot waits for names: a few round trips of a poor link.
const nameTimeout = 300 * time.Millisecond

// snapshot is the control.Source. It runs in a server's goroutine and does all its
// waiting there, so that a slow query never holds up the loop.
func (d *daemon) snapshot(ctx context.Context, query control.Query) (control.Snapshot, error) {
	if query.Names {
		d.awaitNames(ctx)
	}
	var trace *control.Trace
	var accounts ledger.View
	var reload *control.Reload
	var err error
	if query.Reload {
		reload, err = d.reloadConfig(ctx)
	}
	if query.Trace != "" && err == nil {
		trace, err = d.trace(ctx, query.Trace)
	}
	if query.Ledger && err == nil {
		accounts, err = d.readLedger(ctx)
	}
	if err != nil {
		return control.Snapshot{}, err
	}
	var s control.Snapshot
	var unfound error
	if err := d.queries.Call(ctx, func() {
		d.node.Acquaint(d.now)
		s = d.describe()
		s.Reload, s.Trace, s.Counters.Ledger = reload, trace, d.ledger.counters(query.Balance)
		if query.Nodes {
			s.Nodes = control.DescribeNodes(d.now, d.node)
		}
		if query.Find != "" {
			var found proto.Listing
			found, unfound = lookUp(d.node, query.Find)
			s.Nodes = []control.Node{control.DescribeNode(found)}
		}
		if query.Topology {
			s.Topology = control.DescribeTopology(d.now, d.node)
		}
		if query.Events {
			s.Events = describeEvents(d.log.Events(), d.node.Name)
		}
		if query.History {
			s.History = d.history.describe(d.now, d.node.Neighbors(d.now), d.node.Name)
		}
		if query.Ledger {
			s.Ledger = control.DescribeLedger(accounts, s.Status.ID, d.node.Name)
		}
	}); err != nil {
		return control.Snapshot{}, err
	}
	return s, unfound
}

// awaitNames gives the neighbours a moment to say who they are.
func (d *daemon) awaitNames(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, nameTimeout)
	defer cancel()
	_ = d.queries.Poll(ctx, func() bool { // after a timeout, the snapshot shows ids in place of names
		d.node.Acquaint(d.now)
		return !slices.ContainsFunc(d.node.Neighbors(d.now), func(n proto.Neighbor) bool { return n.Up && len(n.Addresses) == 0 })
	})
}

// trace follows the path to a node. A target that cannot be reached is the Trace's Failure, and no error.
func (d *daemon) trace(ctx context.Context, target string) (*control.Trace, error) {
	t := &tracer{target: target}
	if err := d.queries.Poll(ctx, func() bool { return t.step(d.now, d.node, &d.config.Node) }); err != nil {
		return nil, err
	}
	return t.result, nil
}

// readLedger waits for the ledger, so the loop must not call it.
func (d *daemon) readLedger(ctx context.Context) (ledger.View, error) {
	var view func(context.Context) (ledger.View, error)
	if err := d.queries.Call(ctx, func() { view = d.ledger.viewer() }); err != nil {
		return ledger.View{}, err
	}
	return view(ctx)
}

func (d *daemon) describe() control.Snapshot {
	s := control.Describe(d.now, d.node)
	status := &s.Status
	status.Version, status.UptimeSeconds, status.Closed = d.options.Version, int64(d.now.Sub(d.started)/time.Second), d.closed()
	status.TUN, status.Configured = d.host.Tun().Name(), d.config.Interfaces
	status.NotRelaying = append(status.NotRelaying, d.forwarding.obstacles()...)
	status.Forwarding = append(status.Forwarding, d.forwarding.verdicts...)
	status.Withheld = append(status.Withheld, d.gateways.withheld()...)
	status.SharesUplink = d.config.Node.ShareUplink
	status.SetUplinks(d.gateways.describe())
	status.Warnings = append(status.Warnings, d.warnings.all()...)
	status.Interfaces = append(status.Interfaces, d.ports.Describe()...)
	status.Radios = append(status.Radios, d.radioReport.Radios...)
	d.udp.describe(&s)
	d.dns.describe(&s)
	d.ports.CountDrops(s.Counters.Dropped)
	d.tunnel.countDrops(s.Counters.Dropped)
	blocked := d.host.Blocked()
	s.Counters.Dropped[control.Outsider] = blocked.Outsiders
	s.Counters.Dropped[control.Reason(output.Unencrypted.String())] += blocked.Unencrypted
	s.Counters.Dropped[control.Reason(output.Foe.String())] += blocked.Denied
	s.Counters.CapturesLost, s.Counters.Repairs = d.taps.Lost(), d.repairs
	return s
}
