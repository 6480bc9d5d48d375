package forward

import (
	"meshd/internal/proto/output"
	"meshd/internal/wire/ip"
)

// SetBypass says for which families other nodes' packets come straight from
// the links, since the kernel would not forward them.
func (f *Forwarder) SetBypass(ipv4, ipv6 bool) { f.bypass4, f.bypass6 = ipv4, ipv6 }

// inTransit reports whether a plain packet is another node's.
func (f *Forwarder) inTransit(p *ip.Packet) bool {
	return f.below.Plan.InMesh(p.Src) && f.below.Plan.InMesh(p.Dst) && !f.below.Self.Reaches(p.Src)
}

// bypassedKernel reports whether a packet from the TUN is just as a neighbour sent it.
func (f *Forwarder) bypassedKernel(p *ip.Packet) bool {
	return (f.bypass4 && p.Dst.Is4() || f.bypass6 && p.Dst.Is6()) && f.inTransit(p)
}

// hop does to such a packet what the kernel would have done, and reports whether it may go on.
func (f *Forwarder) hop(p *ip.Packet) bool {
	switch {
	case !p.Routable():
		f.env.Out.Drop(output.Malformed)
		return false
	case p.TTL <= 1:
		f.env.Out.Drop(output.NoRoute)
		f.refuse(p, ip.TimeExceeded)
		return false
	}
	f.scratch = p.AppendForwarded(f.scratch[:0])
	*p, _ = ip.Parse(f.scratch)
	return true
}

// dispatchTransit handles another node's plain packet, for which the kernel had no route yet.
func (f *Forwarder) dispatchTransit(p *ip.Packet) *lack {
	if f.below.Self.Leaf() {
		f.env.Out.Drop(output.NotRelaying)
		return nil
	}
	d := f.below.Routes.To(f.below.Peers.Holder(p.Dst))
	if d == nil {
		return &lack{transit: true}
	}
	f.below.Routes.UsePlain(d, false)
	if d.Active == nil {
		return &lack{transit: true, claim: f.below.Peers.Lookup(p.Dst), destination: d}
	}
	f.below.Routes.Install(d, p.Dst)
	if mtu := d.Active.MTU(); len(p.Raw) > mtu {
		f.env.Out.Drop(output.Oversized)
		f.refuse(p, ip.TooBig(mtu))
		return nil
	}
	f.env.Out.SendCopy(d.Active.Via.Station, p.EtherType(), p.Raw)
	return nil
}
