package dnssock

import (
	"errors"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv4"

	"meshd/internal/wire/ip"
)

// LoopbackIndex is that of the loopback interface, in every network namespace.
const LoopbackIndex = 1

// Loopback is the source of what a Group sends.
var Loopback = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// Group hears the datagrams for an IPv4 multicast group on every interface where another
// program has joined it, and sends only to this host. It is a raw socket, since Avahi
// complains of any other program that has bound its port, and can be set not to start then.
type Group struct {
	conn   *ipv4.RawConn
	buffer [9000]byte // the most that multicast DNS allows
}

// OpenGroup needs CAP_NET_RAW.
func OpenGroup(group netip.Addr) (*Group, error) {
	socket, err := net.ListenIP("ip4:udp", &net.IPAddr{IP: group.AsSlice()})
	if err != nil {
		return nil, err
	}
	conn, err := ipv4.NewRawConn(socket)
	if err == nil {
		err = conn.SetControlMessage(ipv4.FlagInterface, true)
	}
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	return &Group{conn: conn}, nil
}

// Read waits for a datagram, and returns it with the index of the interface that it came by.
func (g *Group) Read() (d ip.Datagram, ifindex int, err error) {
	for {
		header, payload, control, err := g.conn.ReadFrom(g.buffer[:])
		if err != nil {
			return ip.Datagram{}, 0, err
		}
		p, _ := ip.Parse(slices.Clone(g.buffer[:header.Len+len(payload)]))
		if d, ok := p.Datagram(); ok && control != nil {
			return d, control.IfIndex, nil
		}
	}
}

// Loop sends an IPv4 packet on the loopback interface.
func (g *Group) Loop(packet []byte) error {
	header, err := ipv4.ParseHeader(packet)
	if err != nil {
		return err
	}
	return g.conn.WriteTo(header, packet[header.Len:], &ipv4.ControlMessage{IfIndex: LoopbackIndex, Src: Loopback.AsSlice()})
}

// Close ends a Read.
func (g *Group) Close() error { return g.conn.Close() }
