package resolver

import (
	"net/netip"

	"meshd/internal/control"
	"meshd/internal/names"
	"meshd/internal/wire/ip"
)

const (
	// Redirected connections seem to come from ports that start here.
	firstRedirectPort = 1024
	// mostRedirects is how many later connections it takes for one to be forgotten.
	mostRedirects = 4096
)

// redirects translates between a client's connection to the Resolver's address, and
// one from that address to MeshPort, so that the kernel's TCP serves it.
type redirects struct {
	clients []netip.AddrPort // by port, counted from firstRedirectPort
	ports   map[netip.AddrPort]uint16
	next    int
}

// open gives a client the port that was given out longest ago.
func (t *redirects) open(client netip.AddrPort) uint16 {
	if t.ports == nil {
		t.ports = map[netip.AddrPort]uint16{}
	}
	if t.next == len(t.clients) {
		t.clients = append(t.clients, netip.AddrPort{})
	}
	port := uint16(firstRedirectPort + t.next)
	delete(t.ports, t.clients[t.next])
	t.clients[t.next], t.ports[client] = client, port
	t.next = (t.next + 1) % mostRedirects
	return port
}

func (t *redirects) client(port uint16) (netip.AddrPort, bool) {
	if i := int(port) - firstRedirectPort; i >= 0 && i < len(t.clients) {
		return t.clients[i], true
	}
	return netip.AddrPort{}, false
}

// redirectIn passes a client's segment to the server's socket.
func (r *Resolver) redirectIn(p ip.Packet, client netip.AddrPort) {
	port, known := r.redirects.ports[client]
	switch {
	case r.server == nil: // the port may be another program's
		r.write(p.Error(r.address, ip.Prohibited))
		return
	case p.Syn() && !r.rations.admit(r.now(), client.Addr()):
		r.dropped[control.DNSLimited]++
		return
	case !known && !p.Syn():
		r.dropped[control.DNSStranger]++
		return
	case !known:
		port = r.redirects.open(client)
	}
	r.write(p.Readdressed(netip.AddrPortFrom(r.address, port), netip.AddrPortFrom(r.env.Mesh.Own().Addresses[0], names.MeshPort)))
}

// redirectOut passes the server's segment to the client.
func (r *Resolver) redirectOut(p ip.Packet, port uint16) {
	if client, known := r.redirects.client(port); known {
		r.write(p.Readdressed(netip.AddrPortFrom(r.address, names.Port), client))
	}
}
