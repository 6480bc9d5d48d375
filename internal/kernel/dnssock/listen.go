// Package dnssock opens the sockets of the daemon's resolver. None takes a port that a DNS server or Avahi would want.
package dnssock

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

// Listen opens a port over UDP and TCP, for IPv4 packets that arrive on one interface.
func Listen(iface string, port uint16) (*net.UDPConn, *net.TCPListener, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		closed := raw.Control(func(fd uintptr) { err = unix.BindToDevice(int(fd), iface) })
		return errors.Join(closed, err)
	}}
	config.SetMultipathTCP(false)
	datagrams, err := config.ListenPacket(context.Background(), "udp4", fmt.Sprint(":", port))
	if err != nil {
		return nil, nil, err
	}
	streams, err := config.Listen(context.Background(), "tcp4", fmt.Sprint(":", port))
	if err != nil {
		return nil, nil, errors.Join(err, datagrams.Close())
	}
	return datagrams.(*net.UDPConn), streams.(*net.TCPListener), nil
}

// SendNow sends an IPv4 datagram, and fails where the net package would wait for room in the socket's buffer.
func SendNow(socket *net.UDPConn, payload []byte, to netip.AddrPort) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		err = unix.Sendto(int(fd), payload, unix.MSG_DONTWAIT, &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())})
	})
	return errors.Join(closed, err)
}
