package uplink

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rawfd"
	"meshd/internal/wire"
)

const (
	arpLen               = 28
	arpRequest, arpReply = 1, 2
	advertisementLen     = 24
	replyLen             = 128
)

// arpProtocol is ETH_P_ARP as a sockaddr_ll holds it.
var arpProtocol = binary.NativeEndian.Uint16([]byte{0x08, 0x06})

// prober asks by echo, and by ARP or ND when a next hop ignores that. It sends
// its own requests so as to leave the kernel's neighbour entries alone.
type prober struct {
	icmp4, icmp6, arp int // icmp6 is -1 on a kernel without IPv6
	id                uint16
	sequence          uint16
	boundTo           int // interface index

	asked  []netip.Addr // in the round under way
	echoed bool         // the last round brought an echo reply
	router wire.MAC     // where the next ARP request goes
}

func newProber() (*prober, error) {
	p := &prober{id: uint16(rand.Uint32()), echoed: true, router: wire.Broadcast}
	keep, drop := bpf.RetConstant{Val: replyLen}, bpf.RetConstant{Val: 0}
	var err4, err6, errARP error
	p.icmp4, err4 = open(unix.AF_INET, unix.SOCK_RAW, unix.IPPROTO_ICMP,
		bpf.LoadMemShift{Off: 0},
		bpf.LoadIndirect{Off: 0, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(ipv4.ICMPTypeEchoReply), SkipTrue: 3},
		bpf.LoadIndirect{Off: 4, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(p.id), SkipTrue: 1},
		keep, drop)
	p.icmp6, err6 = open(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ICMPV6,
		bpf.LoadAbsolute{Off: 0, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(ipv6.ICMPTypeNeighborAdvertisement), SkipTrue: 3},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(ipv6.ICMPTypeEchoReply), SkipTrue: 3},
		bpf.LoadAbsolute{Off: 4, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(p.id), SkipTrue: 1},
		keep, drop)
	if err6 == nil {
		// ND is believed only if no router can have forwarded it.
		err6 = unix.SetsockoptInt(p.icmp6, unix.SOL_IPV6, unix.IPV6_UNICAST_HOPS, 255)
	} else if errors.Is(err6, unix.EAFNOSUPPORT) {
		err6 = nil
	}
	p.arp, errARP = open(unix.AF_PACKET, unix.SOCK_DGRAM, 0,
		bpf.LoadAbsolute{Off: 6, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: arpReply, SkipTrue: 1},
		keep, drop)
	if err := errors.Join(err4, err6, errARP); err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
}

func open(domain, kind, protocol int, filter ...bpf.Instruction) (int, error) {
	fd, err := unix.Socket(domain, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return -1, err
	}
	return fd, rawfd.SetFilter(fd, filter)
}

func (p *prober) close() error {
	var err error
	for _, fd := range []int{p.icmp4, p.icmp6, p.arp} {
		if fd >= 0 {
			err = errors.Join(err, unix.Close(fd))
		}
	}
	return err
}

// send starts a round. A probe that cannot be sent goes unanswered.
func (p *prober) send(to path) {
	p.asked = to.targets
	if len(to.targets) == 0 || p.bind(to) != nil {
		return
	}
	p.sequence++
	echo := &icmp.Echo{ID: int(p.id), Seq: int(p.sequence)}
	for _, target := range to.targets {
		if target.Is4() {
			p.sendICMP(target, icmp.Message{Type: ipv4.ICMPTypeEcho, Body: echo})
		} else {
			p.sendICMP(target, icmp.Message{Type: ipv6.ICMPTypeEchoRequest, Body: echo})
		}
	}
	if !to.nextHop || p.echoed {
		return
	}
	if router := to.targets[0]; router.Is6() {
		body := &icmp.RawBody{Data: append(make([]byte, 4), router.AsSlice()...)}
		p.sendICMP(router, icmp.Message{Type: ipv6.ICMPTypeNeighborSolicitation, Body: body})
	} else if to.link.Ethernet {
		header := []byte{0, unix.ARPHRD_ETHER, 0x08, 0x00, 6, 4, 0, arpRequest}
		request := slices.Concat(header, to.link.MAC[:], to.source.AsSlice(), make([]byte, 6), router.AsSlice())
		address := unix.SockaddrLinklayer{Protocol: arpProtocol, Ifindex: to.link.Index, Halen: 6}
		copy(address.Addr[:], p.router[:])
		_ = unix.Sendto(p.arp, request, 0, &address)
	}
}

// bind keeps probes and their replies on the uplink, and so off the mesh.
func (p *prober) bind(to path) error {
	if p.boundTo == to.link.Index {
		return nil
	}
	p.boundTo = 0
	err := errors.Join(
		unix.BindToDevice(p.icmp4, to.link.Name),
		unix.Bind(p.arp, &unix.SockaddrLinklayer{Protocol: arpProtocol, Ifindex: to.link.Index}),
	)
	if p.icmp6 >= 0 {
		err = errors.Join(err, unix.BindToDevice(p.icmp6, to.link.Name))
	}
	if err == nil {
		p.boundTo = to.link.Index
	}
	return err
}

func (p *prober) sendICMP(to netip.Addr, message icmp.Message) {
	packet, err := message.Marshal(nil) // the kernel fills in ICMPv6's checksum
	if err != nil {
		return
	}
	if to.Is4() {
		_ = unix.Sendto(p.icmp4, packet, 0, &unix.SockaddrInet4{Addr: to.As4()})
	} else {
		_ = unix.Sendto(p.icmp6, packet, 0, &unix.SockaddrInet6{Addr: to.As16()})
	}
}

// collect ends a round. A late reply to an earlier one counts, so a slow link
// is not taken for a dead one.
func (p *prober) collect() (probed, answered bool) {
	asked := func(addr []byte) bool {
		return slices.ContainsFunc(p.asked, func(a netip.Addr) bool { return slices.Equal(a.AsSlice(), addr) })
	}
	p.echoed, p.router = false, wire.Broadcast
	drain(p.icmp4, func(reply []byte, _ unix.Sockaddr) {
		p.echoed = p.echoed || (len(reply) >= ipv4.HeaderLen && asked(reply[12:16]))
	})
	drain(p.icmp6, func(reply []byte, from unix.Sockaddr) {
		if len(reply) >= advertisementLen && ipv6.ICMPType(reply[0]) == ipv6.ICMPTypeNeighborAdvertisement {
			answered = answered || asked(reply[8:24])
		} else if sender, ok := from.(*unix.SockaddrInet6); ok {
			p.echoed = p.echoed || asked(sender.Addr[:])
		}
	})
	drain(p.arp, func(reply []byte, _ unix.Sockaddr) {
		if len(reply) >= arpLen && asked(reply[14:18]) {
			answered, p.router = true, wire.MAC(reply[8:14])
		}
	})
	probed, p.asked = len(p.asked) > 0, nil
	return probed, answered || p.echoed
}

func drain(fd int, handle func(reply []byte, from unix.Sockaddr)) {
	const limit = 512 // more than the socket's buffer holds
	var buffer [replyLen]byte
	for range limit {
		n, from, err := unix.Recvfrom(fd, buffer[:], 0)
		if err != nil {
			return
		}
		handle(buffer[:n], from)
	}
}
