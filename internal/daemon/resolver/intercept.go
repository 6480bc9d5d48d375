package resolver

import (
	"net/netip"
	"slices"

	"meshd/internal/control"
	"meshd/internal/names"
	"meshd/internal/wire/ip"
)

const replyTTL = 64

// Takes reports whether a packet from the TUN is the Resolver's, and if so deals with it.
func (r *Resolver) Takes(packet []byte) bool {
	p, ok := ip.Parse(packet)
	switch {
	case !ok:
		return false
	case p.Dst == r.address:
		r.intercept(p)
		return true
	case p.Dst.IsMulticast():
		return r.takesMulticast(p)
	}
	return false
}

// intercept handles a packet for the Resolver's address. Other nodes have their own, so one from the mesh is a stranger's.
func (r *Resolver) intercept(p ip.Packet) {
	from, to, _ := p.Ports()
	d, isDatagram := p.Datagram()
	switch {
	case !r.isOwn(p.Src) && !r.isOnLAN(p.Src):
		if to == names.Port {
			r.dropped[control.DNSStranger]++
		}
	case p.Protocol == ip.TCP && to == names.Port:
		r.redirectIn(p, netip.AddrPortFrom(p.Src, from))
	case p.Protocol == ip.TCP && from == names.MeshPort && r.isOwn(p.Src):
		r.redirectOut(p, to)
	case isDatagram && to == names.Port:
		r.serve(request{message: d.Payload, client: p.Src, respond: func(reply []byte) {
			if reply != nil {
				r.write(ip.Datagram{Src: d.Dst, Dst: d.Src, Payload: reply}.Packet(replyTTL))
			}
		}})
	case to == names.Port:
		r.dropped[control.DNSMalformed]++
	case r.rations.admit(r.now(), p.Src): // a phone tries DNS over TLS first, and should not have to wait
		r.write(p.Error(r.address, ip.Prohibited))
	}
}

func (r *Resolver) write(packet []byte) {
	if packet != nil {
		r.env.Write([][]byte{packet})
	}
}

func (r *Resolver) isOwn(addr netip.Addr) bool {
	return slices.Contains(r.env.Mesh.Own().Addresses, addr)
}

// isOnLAN leaves out default routes, which cover the uplink's side too.
func (r *Resolver) isOnLAN(addr netip.Addr) bool {
	return addr != r.address && slices.ContainsFunc(r.settings.LANs, func(lan netip.Prefix) bool { return lan.Bits() > 0 && lan.Contains(addr) })
}
