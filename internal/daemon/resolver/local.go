package resolver

import (
	"net/netip"
	"time"

	"meshd/internal/control"
	"meshd/internal/kernel/dnssock"
	"meshd/internal/names/mdns"
	"meshd/internal/wire/ip"
)

const (
	// headStart is how long a host on a local link has to answer for a name before the mesh does.
	headStart = 250 * time.Millisecond
	// mostWaiting bounds the queries that sit out their head start.
	mostWaiting = 64
	// linkTTL shows a receiver that no router has passed a packet on.
	linkTTL = 255
)

// localNames is the state of multicast DNS. Avahi ignores a TUN unless it is told
// otherwise, but it asks on the loopback interface too, so queries are answered on both.
type localNames struct {
	responder mdns.Responder
	group     *dnssock.Group // nil until it is open
	waiting   int
}

// overhear opens the socket that hears multicast DNS on the host's other interfaces, unless it is open.
func (r *Resolver) overhear() error {
	if r.local.group != nil {
		return nil
	}
	group, err := dnssock.OpenGroup(mdns.Group4)
	if err != nil {
		return err
	}
	r.local.group = group
	closeWith(r.ctx, group)
	r.env.Workers.Go(func() {
		repeat(r.ctx, func() error {
			d, ifindex, err := group.Read()
			if err != nil || d.Dst.Port() != mdns.Port {
				return err
			}
			m, err := mdns.Parse(d.Payload)
			// Most of a LAN's messages are about services, and need not wake the loop.
			if err == nil && (m.Claims() || ifindex == dnssock.LoopbackIndex && m.Asks()) {
				return r.env.Mailbox.Call(r.ctx, func() { r.overheard(d, m, ifindex) })
			}
			return nil
		})
	})
	return nil
}

// overheard answers only this host: those on its LANs may have no route to the mesh.
func (r *Resolver) overheard(d ip.Datagram, m mdns.Message, ifindex int) {
	if ifindex != r.ifindex { // in the mesh, only the directory says who has a name
		r.local.responder.Hear(r.now(), m)
	}
	if ifindex == dnssock.LoopbackIndex {
		r.answerLocal(d, m, dnssock.Loopback, func(packet []byte) {
			r.env.Log.Failure("cannot answer a query for a name in .local", r.local.group.Loop(packet))
		})
	}
}

// takesMulticast keeps what multicast DNS says of hosts out of the mesh.
func (r *Resolver) takesMulticast(p ip.Packet) bool {
	d, ok := p.Datagram()
	if !ok || d.Dst.Port() != mdns.Port || p.Dst != mdns.Group4 && p.Dst != mdns.Group6 {
		return false
	}
	m, err := mdns.Parse(d.Payload)
	if err != nil && mdns.WellFormed(d.Payload) {
		return false
	}
	if err != nil {
		r.dropped[control.DNSMalformed]++
		return true
	}
	from := r.address
	if p.Dst.Is6() {
		from = r.env.Prefix6.Addr()
	}
	r.answerLocal(d, m, from, r.write)
	rest, changed := r.local.responder.Outbound(m)
	if rest != nil {
		r.env.Pass(ip.Datagram{Src: d.Src, Dst: d.Dst, Payload: rest}.Packet(p.TTL))
	}
	return changed
}

// answerLocal sends the reply to a query, if there still is one when the head start is over.
func (r *Resolver) answerLocal(d ip.Datagram, query mdns.Message, from netip.Addr, send func(packet []byte)) {
	l, port := &r.local, d.Src.Port()
	if l.responder.Answer(r.now(), query, port) == nil {
		return
	}
	if l.waiting >= mostWaiting {
		r.dropped[control.DNSLimited]++
		return
	}
	reply := ip.Datagram{Src: netip.AddrPortFrom(from, mdns.Port), Dst: d.Dst}
	if port != mdns.Port {
		reply.Dst = d.Src
	}
	l.waiting++
	r.env.Clock.After(headStart, func() {
		l.waiting--
		if reply.Payload = l.responder.Answer(r.now(), query, port); reply.Payload != nil {
			r.outcomes[control.AnsweredLocally]++
			send(reply.Packet(linkTTL))
		}
	})
}
