package lab

import (
	"net"
	"net/netip"

	"meshd/internal/kernel/rtnl"
)

// JoinGroup returns a socket that has joined a multicast group on mesh0. It also sends there, with a TTL of 1, and does not hear itself.
func (h *Host) JoinGroup(group netip.AddrPort) (conn *net.UDPConn, err error) {
	err = h.Do(func() error {
		tun, err := net.InterfaceByName(rtnl.DefaultTunName)
		if err == nil {
			conn, err = net.ListenMulticastUDP(network("udp", group.Addr()), tun, net.UDPAddrFromAddrPort(group))
		}
		return err
	})
	return conn, h.failed("join "+group.String(), err)
}
