package proto

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/proto/strategy"
	"meshd/internal/wire/ip"
)

// icmpRate bounds the errors that the node writes into its TUN.
var icmpRate = clock.Rate{PerSecond: 200, Burst: 200}

// Packet handles an IP packet that the kernel routed to the TUN.
func (n *Node) Packet(now time.Time, packet []byte) { n.MarkedPacket(now, packet, 0) }

// MarkedPacket is Packet for one that had a firewall mark.
func (n *Node) MarkedPacket(now time.Time, packet []byte, mark uint32) {
	n.clock.Advance(now)
	p, ok := ip.Parse(packet)
	switch {
	case !ok || !p.Whole() || len(p.Raw) > MTU:
		n.out.Drop(output.Malformed)
	case !p.Dst.IsGlobalUnicast() || n.holds(p.Dst):
		n.out.Drop(output.NotAccepted) // the mesh carries no multicast
	default:
		n.current = p // so that it does not escape to the heap
		class := n.classify(&n.current, mark)
		if lack := n.dispatch(&n.current, class); lack != nil {
			n.hold(&n.current, class, lack)
		}
	}
}

// dispatch sends a packet on its way or refuses it, or else returns what it lacks.
func (n *Node) dispatch(p *ip.Packet, class *Class) *lack {
	own := n.holds(p.Src) || n.announces(p.Src)
	if !own && n.settings.InMesh(p.Src) && n.settings.InMesh(p.Dst) {
		return n.dispatchTransit(p)
	}
	c := n.lookup(p.Dst)
	if !own || c == nil && !n.accepts(p.Dst) {
		n.out.Drop(output.NotAccepted)
		n.refuse(p, ip.Prohibited)
		return nil
	}
	if c == nil || n.maybeNearer(c, p.Dst) {
		return &lack{}
	}
	d := c.owners[0]
	if c.prefix.Bits() == 0 && !d.flowing() {
		n.rankGateways(c)
		d = c.owners[0]
	}
	class, c.used = n.classTo(d, class), n.clock.Now()
	if class == n.fallback && class.Plain() && n.holds(p.Src) && n.heldBy(d, p.Dst) {
		n.carry(d, true)
		if d.Active == nil && !slices.ContainsFunc(d.Paths, oneWay) {
			return &lack{claim: c, destination: d}
		}
		n.install(d, p.Dst)
		if d.Active != nil && !d.divert && len(p.Raw) <= d.Active.MTU() {
			n.out.SendCopy(d.Active.Via.Station, p.EtherType(), p.Raw)
			return nil
		}
	}
	s := n.senderFor(d, class)
	if readiness := s.Readiness(); readiness != strategy.Ready {
		return &lack{claim: c, destination: d, readiness: readiness}
	}
	n.wrap(s, p)
	return nil
}

// dispatchTransit handles another node's plain packet, for which the kernel had no route yet.
func (n *Node) dispatchTransit(p *ip.Packet) *lack {
	if n.leaf {
		n.out.Drop(output.NotRelaying)
		return nil
	}
	d := n.holder(p.Dst)
	if d == nil {
		return &lack{transit: true}
	}
	n.carry(d, false)
	if d.Active == nil {
		return &lack{transit: true, claim: n.lookup(p.Dst), destination: d}
	}
	n.install(d, p.Dst)
	if mtu := d.Active.MTU(); len(p.Raw) > mtu {
		n.out.Drop(output.Oversized)
		n.refuse(p, ip.TooBig(mtu))
		return nil
	}
	n.out.SendCopy(d.Active.Via.Station, p.EtherType(), p.Raw)
	return nil
}

func (n *Node) accepts(addr netip.Addr) bool {
	return n.settings.InMesh(addr) || slices.ContainsFunc(n.settings.Accept, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// refuse tells a packet's sender why it goes no further.
func (n *Node) refuse(p *ip.Packet, problem ip.Problem) {
	from := n.addresses[0]
	if p.Src.Is6() {
		from = n.addresses[len(n.addresses)-1]
	}
	if message := p.Error(from, problem); message != nil && n.refusals.Allow(n.clock.Now(), icmpRate) {
		n.out.Deliver(message)
	}
}
