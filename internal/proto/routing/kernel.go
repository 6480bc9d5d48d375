package routing

import (
	"net/netip"
	"slices"

	"meshd/internal/proto/address"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
)

// Install gives one of d's addresses a kernel route, if it has none.
func (t *Table) Install(d *Destination, addr netip.Addr) {
	if !slices.ContainsFunc(d.installed, func(r output.Route) bool { return r.Destination == addr }) {
		d.installed = append(d.installed, output.Route{Destination: addr})
		t.syncKernel(d)
	}
}

// Uninstall deletes the kernel route for an address that is no longer a peer's.
func (t *Table) Uninstall(p *peers.Peer, prefix netip.Prefix) {
	d := t.To(p)
	if i := slices.IndexFunc(d.installed, func(r output.Route) bool { return address.Host(r.Destination) == prefix }); i >= 0 {
		t.env.Out.Routes = append(t.env.Out.Routes, output.Route{Destination: prefix.Addr()})
		d.installed = slices.Delete(d.installed, i, i+1)
	}
}

// syncKernel makes d's kernel routes follow its active path.
func (t *Table) syncKernel(d *Destination) {
	for i, old := range d.installed {
		want := output.Route{Destination: old.Destination}
		if d.Active != nil {
			want.Via, want.MTU, want.Divert = d.Active.Via.Station, d.Active.MTU(), d.divert
		}
		if want != old {
			d.installed[i], t.env.Out.Routes = want, append(t.env.Out.Routes, want)
		}
		if moved := old.MTU != 0 && want.Via != old.Via; i == 0 && moved && t.env.Clock.Since(d.Used()) < BusyFor {
			t.env.Out.Count(output.RouteChanges)
		}
	}
	if d.Active == nil {
		d.installed = nil
	}
}
