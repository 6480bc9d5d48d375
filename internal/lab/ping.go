package lab

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// PingOptions say what to send.
type PingOptions struct {
	// Size is the payload, as with ping -s: the packet is 28 bytes longer in
	// IPv4 and 48 in IPv6. The default is 56.
	Size int
	// DontFragment forbids fragmenting, at the sender too.
	DontFragment bool
	// Timeout defaults to five seconds.
	Timeout time.Duration
}

// Ping sends one echo request, and returns what came of it. The error is only
// for a ping that could not be tried, or whose ctx ended.
func (h *Host) Ping(ctx context.Context, to netip.Addr, options PingOptions) (Answer, error) {
	if err := (Label{}).check(to); err != nil {
		return Answer{}, h.failed("ping", err)
	}
	if options.Size < 0 {
		return Answer{}, fmt.Errorf("a ping's size is %d; it cannot be negative", options.Size)
	}
	socket, err := h.listenICMP(to, fragmenting(to, !options.DontFragment))
	if err != nil {
		return Answer{}, err
	}
	defer socket.Close()
	limited, cancel := context.WithTimeout(ctx, cmp.Or(options.Timeout, 5*time.Second))
	defer cancel()
	defer context.AfterFunc(limited, func() { socket.Close() })()

	answer, err := socket.echo(to, cmp.Or(options.Size, 56))
	switch {
	case err == nil:
		return answer, nil
	case ctx.Err() != nil:
		return Answer{}, ctx.Err()
	case limited.Err() != nil:
		answer.Outcome = TimedOut
	case errors.Is(err, unix.EMSGSIZE):
		answer.Outcome = TooBig
	case errors.Is(err, unix.ENETUNREACH), errors.Is(err, unix.EHOSTUNREACH):
		answer.Outcome = Unreachable
	default:
		return Answer{}, h.failed("ping", err)
	}
	answer.At = time.Now()
	return answer, nil
}

func fragmenting(to netip.Addr, allowed bool) sockopt {
	option := sockopt{unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO}
	if to.Is6() {
		option.level, option.name = unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER
	}
	if allowed {
		option.value = unix.IP_PMTUDISC_DONT
	}
	return option
}

func (s *icmpSocket) echo(to netip.Addr, size int) (Answer, error) {
	// A random id and sequence number tell this ping's answer from any other's.
	random := make([]byte, 4+size)
	rand.Read(random)
	tag, payload := random[:4], random[4:]
	message := icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{
		ID: int(binary.BigEndian.Uint16(tag)), Seq: int(binary.BigEndian.Uint16(tag[2:])), Data: payload,
	}}
	if s.v6 {
		message.Type = ipv6.ICMPTypeEchoRequest
	}
	request, err := message.Marshal(nil)
	if err != nil {
		return Answer{}, err
	}
	if _, err := s.WriteTo(request, &net.IPAddr{IP: to.AsSlice()}); err != nil {
		return Answer{}, err
	}
	for {
		m, err := s.read()
		if err != nil {
			return Answer{}, err
		}
		if int(m.protocol) != message.Type.Protocol() || !bytes.Equal(m.about[4:icmpHeaderLen], tag) {
			continue
		}
		if m.Outcome == Replied && !bytes.Equal(m.about[icmpHeaderLen:], payload) {
			m.Outcome = Garbled
		}
		return m.Answer, nil
	}
}
