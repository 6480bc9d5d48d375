package resolver

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"meshd/internal/control"
	"meshd/internal/kernel/resolved"
	"meshd/internal/names"
)

const (
	// forwardPatience is under the 5 s after which most clients ask again.
	forwardPatience = 4 * time.Second
	// A query that has had no answer for retryPause goes to the next server too, or to the same one again.
	retryPause = time.Second
	mostTries  = 3
)

// forward passes a query to the gateway that this node uses, or else to the host's
// own resolvers. Another node's query goes only to those, so it cannot circle among gateways.
func (r *Resolver) forward(req request, q names.Query, finish func([]byte, control.Outcome)) {
	release, ok := r.rations.reserve(req.client, q.Question())
	if !ok {
		finish(q.Fail(dnsmessage.RCodeServerFailure), control.Failed)
		return
	}
	var servers []netip.AddrPort
	if !req.remote {
		for _, gateway := range r.env.Mesh.Gateways() {
			servers = append(servers, netip.AddrPortFrom(gateway, names.MeshPort))
		}
	}
	e, path := exchange{query: q, message: slices.Clone(req.message), stream: req.stream}, r.settings.ResolvConf
	r.env.Workers.Offload(func() func() {
		if len(servers) == 0 {
			servers = hostServers(path, resolved.UpstreamFile, r.address)
		}
		reply, outcome := e.run(r.ctx, servers)
		return func() {
			release()
			finish(reply, outcome)
		}
	})
}

// exchange is one forwarded query. It goes on by the transport that it came by, so the client deals with truncation.
type exchange struct {
	query   names.Query
	message []byte
	stream  bool
}

// run returns the first useful reply of any server. The tries that it starts have all ended by then.
func (e exchange) run(ctx context.Context, servers []netip.AddrPort) ([]byte, control.Outcome) {
	if len(servers) == 0 {
		return e.query.Fail(dnsmessage.RCodeRefused), control.Declined
	}
	ctx, cancel := context.WithTimeout(ctx, forwardPatience)
	replies := make(chan []byte)
	started, waiting := 0, 0
	defer func() {
		for cancel(); waiting > 0; waiting-- {
			<-replies
		}
	}()
	// A server is asked again only after silence, and TCP does that by itself.
	for again := false; ; {
		if started < mostTries && (started < len(servers) || again) {
			server := servers[started%len(servers)]
			started, waiting = started+1, waiting+1
			go func() { replies <- e.try(ctx, server) }()
		}
		if waiting == 0 {
			return e.query.Fail(dnsmessage.RCodeServerFailure), control.Failed
		}
		select {
		case reply := <-replies:
			if waiting, again = waiting-1, false; reply != nil {
				return reply, control.Forwarded
			}
		case <-time.After(retryPause):
			again = !e.stream
		}
	}
}

// try returns one server's reply, or nil if it has none that is of use. A fresh
// socket and a fresh id leave someone off the path some 30 bits to guess.
func (e exchange) try(ctx context.Context, server netip.AddrPort) []byte {
	network := "udp"
	if e.stream {
		network = "tcp"
	}
	conn, err := new(net.Dialer).DialContext(ctx, network, server.String())
	if err != nil {
		return nil
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	message := slices.Clone(e.message)
	rand.Read(message[:2])
	for err = e.send(conn, message); err == nil; {
		var reply []byte
		reply, err = e.receive(conn)
		if code, ok := e.query.Relayed(reply, binary.BigEndian.Uint16(message)); ok && err == nil {
			if code == dnsmessage.RCodeServerFailure || code == dnsmessage.RCodeRefused {
				return nil
			}
			return reply
		}
	}
	return nil
}

func (e exchange) send(conn net.Conn, message []byte) error {
	if e.stream {
		return writeFramed(conn, message)
	}
	_, err := conn.Write(message)
	return err
}

func (e exchange) receive(conn net.Conn) ([]byte, error) {
	if e.stream {
		return readFramed(conn)
	}
	// The spare byte shows that a reply was longer, so that it is marked as truncated.
	buffer := make([]byte, names.MaxDatagram+1)
	n, err := conn.Read(buffer)
	return buffer[:n], err
}
