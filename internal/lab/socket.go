package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"
)

// Label is what a class of traffic can be told by.
type Label struct {
	// Port is the destination port. The default is any free one.
	Port uint16
	// DSCP is from 0 to 63.
	DSCP uint8
	// Mark is the sender's firewall mark.
	Mark uint32
}

type sockopt struct{ level, name, value int }

func (l Label) sockopts(to netip.Addr) []sockopt {
	options := []sockopt{{unix.IPPROTO_IP, unix.IP_TOS, int(l.DSCP) << 2}}
	if to.Is6() {
		options = []sockopt{{unix.IPPROTO_IPV6, unix.IPV6_TCLASS, int(l.DSCP) << 2}}
	}
	if l.Mark != 0 {
		options = append(options, sockopt{unix.SOL_SOCKET, unix.SO_MARK, int(l.Mark)})
	}
	return options
}

func (l Label) check(to netip.Addr) error {
	if !to.IsValid() {
		return errors.New("the destination has no address yet")
	}
	if l.DSCP > 63 {
		return fmt.Errorf("DSCP is %d; it must be between 0 and 63", l.DSCP)
	}
	return nil
}

// deepBuffer keeps a receiver that is short of processor time from losing what
// the network delivered. Linux caps it at net.core.rmem_max.
var deepBuffer = sockopt{unix.SOL_SOCKET, unix.SO_RCVBUF, 4 << 20}

func applying(options []sockopt) func(_, _ string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) error {
		var err error
		closed := raw.Control(func(fd uintptr) {
			for _, o := range options {
				err = errors.Join(err, unix.SetsockoptInt(int(fd), o.level, o.name, o.value))
			}
		})
		return errors.Join(closed, err)
	}
}

// network turns "udp" into "udp4" or "udp6".
func network(protocol string, addr netip.Addr) string {
	if addr.Is4() {
		return protocol + "4"
	}
	return protocol + "6"
}

func (h *Host) listenPacket(network, address string, options ...sockopt) (conn net.PacketConn, err error) {
	config := net.ListenConfig{Control: applying(options)}
	err = h.Do(func() error {
		conn, err = config.ListenPacket(context.Background(), network, address)
		return err
	})
	return conn, h.failed("open a socket", err)
}

// dialTCP takes no host name, since the net package would resolve it and dial
// on other goroutines, which are outside the namespace.
func (h *Host) dialTCP(ctx context.Context, to netip.AddrPort, options ...sockopt) (conn net.Conn, err error) {
	dialer := net.Dialer{Control: applying(options)}
	err = h.Do(func() error {
		conn, err = dialer.DialContext(ctx, network("tcp", to.Addr()), to.String())
		return err
	})
	return conn, h.failed("connect", err)
}

// Transport makes HTTP requests from inside the host.
func (h *Host) Transport() http.RoundTripper {
	return &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, address string) (net.Conn, error) {
			to, err := netip.ParseAddrPort(address)
			if err != nil {
				return nil, fmt.Errorf("the lab has no names, so use an IP address: %w", err)
			}
			return h.dialTCP(ctx, to)
		},
	}
}

// Get fetches a URL from inside the host, and fails unless the status is 200.
// The URL must have an IP address, not a name.
func (h *Host) Get(ctx context.Context, url string) ([]byte, error) {
	client := http.Client{Transport: h.Transport()}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = errors.New(response.Status)
	}
	return body, h.failed("get "+url, err)
}
