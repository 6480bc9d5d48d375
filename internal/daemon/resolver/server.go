package resolver

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"meshd/internal/control"
	"meshd/internal/kernel/dnssock"
	"meshd/internal/names"
)

const (
	mostConnections, mostFromClient = 64, 8
	// streamPatience is how long a client has to send a query, or to take a reply.
	streamPatience = 10 * time.Second
	// errorPause keeps a socket that fails again and again, as for want of descriptors, from taking a processor.
	errorPause = 100 * time.Millisecond
)

// server is MeshPort on one TUN.
type server struct {
	ifindex int
	close   func()

	// These belong to the loop.
	connections int
	fromClient  map[netip.Addr]int
}

// listen opens MeshPort, unless it is open on that interface already.
func (r *Resolver) listen(tun string, ifindex int) error {
	if r.server != nil && r.server.ifindex == ifindex {
		return nil
	}
	if r.server != nil {
		r.server.close()
		r.server = nil
	}
	datagrams, streams, err := dnssock.Listen(tun, names.MeshPort)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(r.ctx)
	closeWith(ctx, datagrams)
	closeWith(ctx, streams)
	s := &server{ifindex: ifindex, close: cancel, fromClient: map[netip.Addr]int{}}
	r.server = s
	r.env.Workers.Go(func() { repeat(ctx, r.datagramReader(ctx, datagrams)) })
	r.env.Workers.Go(func() { repeat(ctx, func() error { return r.accept(ctx, s, streams) }) })
	return nil
}

// closeWith closes a socket when ctx ends, which ends whatever waits on it.
func closeWith(ctx context.Context, socket io.Closer) {
	context.AfterFunc(ctx, func() { socket.Close() })
}

// repeat calls step until ctx ends.
func repeat(ctx context.Context, step func() error) {
	for ctx.Err() == nil {
		if step() != nil {
			select {
			case <-ctx.Done():
			case <-time.After(errorPause):
			}
		}
	}
}

// identify says who is behind an address that has reached MeshPort, and whether that client is served.
func (r *Resolver) identify(from netip.AddrPort, stream bool) (req request, served bool) {
	req = request{client: from.Addr(), stream: stream}
	if req.client == r.address && stream {
		client, known := r.redirects.client(from.Port())
		req.client, served = client.Addr(), known
	} else {
		_, served = r.env.Mesh.Holding(req.client)
		req.remote = !r.isOwn(req.client)
	}
	if !served {
		r.dropped[control.DNSStranger]++
	}
	return req, served
}

// datagramReader returns a function that hands the loop one datagram. It waits for the loop, so a flood fills only the socket's buffer.
func (r *Resolver) datagramReader(ctx context.Context, socket *net.UDPConn) func() error {
	buffer := make([]byte, names.MaxDatagram)
	return func() error {
		n, from, err := socket.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return err
		}
		message := append([]byte(nil), buffer[:n]...)
		return r.env.Mailbox.Call(ctx, func() {
			req, served := r.identify(from, false)
			if !served {
				return
			}
			req.message, req.respond = message, func(reply []byte) {
				if reply != nil && dnssock.SendNow(socket, reply, from) != nil {
					r.dropped[control.SendFailed]++
				}
			}
			r.serve(req)
		})
	}
}

// accept gives one connection a goroutine, if its client is served and has room.
func (r *Resolver) accept(ctx context.Context, s *server, listener *net.TCPListener) error {
	conn, err := listener.AcceptTCP()
	if err != nil {
		return err
	}
	from := conn.RemoteAddr().(*net.TCPAddr).AddrPort()
	ctx, hangUp := context.WithCancel(ctx)
	closeWith(ctx, conn)
	return r.env.Mailbox.Call(ctx, func() {
		req, served := r.identify(netip.AddrPortFrom(from.Addr().Unmap(), from.Port()), true)
		if served && (s.connections >= mostConnections || s.fromClient[req.client] >= mostFromClient) {
			r.dropped[control.DNSLimited]++
			served = false
		}
		if !served {
			hangUp()
			return
		}
		s.count(req.client, 1)
		r.env.Workers.Offload(func() func() {
			defer hangUp()
			for r.converse(ctx, conn, req) == nil {
				continue
			}
			return func() { s.count(req.client, -1) }
		})
	})
}

func (s *server) count(client netip.Addr, change int) {
	s.connections += change
	if s.fromClient[client] += change; s.fromClient[client] == 0 {
		delete(s.fromClient, client)
	}
}

var errDropped = errors.New("the query was dropped")

// converse serves the next query of a connection.
func (r *Resolver) converse(ctx context.Context, conn net.Conn, req request) (err error) {
	if err := conn.SetReadDeadline(time.Now().Add(streamPatience)); err != nil {
		return err
	}
	if req.message, err = readFramed(conn); err != nil {
		return err
	}
	replies := make(chan []byte, 1)
	req.respond = func(reply []byte) { replies <- reply }
	r.env.Mailbox.Post(func() { r.serve(req) })
	select {
	case <-ctx.Done():
		return ctx.Err()
	case reply := <-replies:
		if reply == nil {
			return errDropped
		}
		return errors.Join(conn.SetWriteDeadline(time.Now().Add(streamPatience)), writeFramed(conn, reply))
	}
}

// readFramed reads one message from a stream, on which each follows its length.
func readFramed(stream io.Reader) ([]byte, error) {
	var size [2]byte
	if _, err := io.ReadFull(stream, size[:]); err != nil {
		return nil, err
	}
	message := make([]byte, binary.BigEndian.Uint16(size[:]))
	_, err := io.ReadFull(stream, message)
	return message, err
}

func writeFramed(stream io.Writer, message []byte) error {
	_, err := stream.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(message))), message...))
	return err
}
