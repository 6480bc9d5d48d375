package daemon

import (
	"errors"

	"meshd/internal/kernel"
	"meshd/internal/proto/output"
)

// apply carries out what the node has asked for. Frames go last, so that the
// routes, the taps and the access list are ready for whatever they set off.
func (d *daemon) apply() {
	actions := d.node.Actions()
	for actions.Changed != 0 || len(actions.Routes) > 0 {
		for _, route := range actions.Routes {
			if err := applyRoute(d.host, route); err != nil {
				d.surveys.Retry("cannot change a route", err)
			}
		}
		changed := actions.Changed
		actions.Routes, actions.Changed = actions.Routes[:0], 0
		d.applyChanges(changed)
	}
	d.batching.count(len(actions.Frames) + len(actions.Packets))
	d.ports.Send(actions.Frames)
	d.tunnel.write(actions.Packets)
	if len(actions.Claims)+len(actions.Datagrams) > 0 {
		d.ledger.feed(actions.Claims, actions.Datagrams)
	}
	for _, notice := range actions.Notices {
		d.log.Write(notice.Level, notice.Message, withNames(notice.Attrs, d.node.Name)...)
	}
	actions.Reset()
}

func applyRoute(host *kernel.Host, route output.Route) error {
	if route.Via == (output.Station{}) {
		return errors.Join(host.DeleteRoute(route.Destination), host.Divert(route.Destination, false))
	}
	via := kernel.NextHop{Ifindex: int(route.Via.Interface), MAC: route.Via.MAC}
	// The order keeps this node's own packets off a route that they are to avoid, even for a moment.
	if route.Divert {
		return errors.Join(host.Divert(route.Destination, true), host.SetRoute(route.Destination, via, route.MTU))
	}
	return errors.Join(host.SetRoute(route.Destination, via, route.MTU), host.Divert(route.Destination, false))
}

func (d *daemon) applyChanges(changed output.Change) {
	if changed&output.Sampling != 0 {
		d.taps.Filter()
		d.fastPath.follow()
	}
	if changed&output.Queues != 0 {
		d.ports.InspectQueues()
	}
	if changed&output.Neighbors != 0 {
		d.admitNeighbors()
		d.history.sample(d.now, d.node.Neighbors(d.now))
		d.systemd.statusSoon()
	}
	if changed&output.Addresses != 0 {
		d.log.Info("this node's addresses have changed", addressesAttr(d.node.Addresses()))
		d.log.Failure("cannot change the addresses", d.host.SetAddresses(d.node.Addresses()))
		d.systemd.statusSoon()
	}
	if changed&output.TunPrefixes != 0 {
		d.tunnel.setPrefixes(d.node.TunPrefixes())
	}
	if changed&output.Troubles != 0 {
		d.warnings.follow(d.node.Troubles(), d.node.Name)
	}
	if changed&output.State != 0 {
		d.saver.soon()
	}
}

// admitNeighbors tells the ports' policers and the access list who has a link, and who is refused.
func (d *daemon) admitNeighbors() {
	d.access.update(d.ports.Admit(d.node.Neighbors(d.now)), d.node.Refused(), d.config.Node.Default.Encrypt)
}
