package udp

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Resolve returns the endpoints of "host:port", or none. It alone in this package may block.
// A link-local address gets its interface's index as its zone, as in a Datagram.
func Resolve(ctx context.Context, hostPort string) (endpoints []netip.AddrPort) {
	if endpoint, err := netip.ParseAddrPort(hostPort); err == nil {
		addr := endpoint.Addr()
		if addr.Zone() != "" {
			link, err := net.InterfaceByName(addr.Zone())
			if err != nil {
				return nil
			}
			addr = addr.WithZone(strconv.Itoa(link.Index))
		}
		return []netip.AddrPort{netip.AddrPortFrom(addr, endpoint.Port())}
	}
	host, portText, _ := net.SplitHostPort(hostPort) // the config has checked its form
	port, _ := strconv.ParseUint(portText, 10, 16)
	addresses, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	for _, addr := range addresses {
		if addr = addr.Unmap(); !addr.IsUnspecified() && !addr.IsMulticast() { // a resolver that blocks a name answers 0.0.0.0
			endpoints = append(endpoints, netip.AddrPortFrom(addr, uint16(port)))
		}
	}
	return endpoints
}

// sockaddr holds a socket address of either family. Both have the port in the same place.
type sockaddr unix.RawSockaddrInet6

func (a *sockaddr) inet4() *unix.RawSockaddrInet4 { return (*unix.RawSockaddrInet4)(unsafe.Pointer(a)) }

func (a *sockaddr) port() []byte { return (*[2]byte)(unsafe.Pointer(&a.Port))[:] }

func (a *sockaddr) set(family int, endpoint netip.AddrPort) (size uint32) {
	*a = sockaddr{Family: uint16(family)}
	binary.BigEndian.PutUint16(a.port(), endpoint.Port())
	addr := endpoint.Addr()
	if family == unix.AF_INET {
		a.inet4().Addr = addr.As4()
		return unix.SizeofSockaddrInet4
	}
	if a.Addr = addr.As16(); addr.Zone() != "" {
		ifindex, _ := strconv.Atoi(addr.Zone()) // without one, the kernel refuses to send
		a.Scope_id = uint32(ifindex)
	}
	return unix.SizeofSockaddrInet6
}

func (a *sockaddr) get() netip.AddrPort {
	addr := netip.AddrFrom16(a.Addr).Unmap()
	if a.Family == unix.AF_INET {
		addr = netip.AddrFrom4(a.inet4().Addr)
	} else if a.Scope_id != 0 {
		addr = addr.WithZone(strconv.Itoa(int(a.Scope_id)))
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(a.port()))
}

// packetInfo is a control message of IP_PKTINFO or IPV6_PKTINFO. The latter serves for IPv4 too, on an IPv6 socket.
type packetInfo struct {
	header unix.Cmsghdr
	inet6  unix.Inet6Pktinfo
}

func (p *packetInfo) inet4() *unix.Inet4Pktinfo {
	return (*unix.Inet4Pktinfo)(unsafe.Pointer(&p.inet6))
}

func (p *packetInfo) set(family int, source netip.Addr) (size int) {
	*p = packetInfo{}
	if family == unix.AF_INET {
		p.header.Level, p.header.Type, size = unix.IPPROTO_IP, unix.IP_PKTINFO, unix.CmsgLen(unix.SizeofInet4Pktinfo)
		p.inet4().Spec_dst = source.As4()
	} else {
		p.header.Level, p.header.Type, size = unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.CmsgLen(unix.SizeofInet6Pktinfo)
		p.inet6.Addr = source.As16()
	}
	p.header.SetLen(size)
	return size
}

func (p *packetInfo) get() (destination netip.Addr, ifindex int) {
	if p.header.Level == unix.IPPROTO_IP {
		return netip.AddrFrom4(p.inet4().Addr), int(p.inet4().Ifindex)
	}
	return netip.AddrFrom16(p.inet6.Addr).Unmap(), int(p.inet6.Ifindex)
}
