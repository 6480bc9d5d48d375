package sim

import (
	"cmp"
	"math"
	"net/netip"
	"time"
)

// ConnectionOptions describe a TCP connection. The zero value is an upload without end to port 80, over IPv4.
type ConnectionOptions struct {
	// Page, if set, makes it a fetch: the client sends a short request, and the server answers with so many bytes.
	Page int
	// Window is the most segments in flight; 0 means 10.
	Window int
	Port   uint16
	IPv6   bool
}

// Connection is a TCP conversation between a client and a server, and what became of it.
type Connection struct {
	// Up and Down are every segment that the client and the server sent, retransmissions too.
	Up, Down *Flow
	// Finished is when the whole page had arrived. It is zero until then.
	Began, Finished time.Time

	world          *World
	page           int
	client, server *socket
	progressed     time.Time
	longestPause   time.Duration
	stopped        bool
}

const (
	requestSize     = 100
	firstClientPort = 32768
	// endless is more than any run sends, and keeps sequence numbers from wrapping.
	endless = math.MaxInt32
)

// Connect opens a connection from one node to another. Both must be running.
func (w *World) Connect(from, to int, o ConnectionOptions) *Connection {
	c := &Connection{Began: w.Now(), world: w, page: o.Page, progressed: w.Now()}
	open := func(h *Host, port uint16) *socket {
		addr := h.IPv4()
		if o.IPv6 {
			addr = h.IPv6()
		}
		return newSocket(c, h, netip.AddrPortFrom(addr, port), cmp.Or(o.Window, initialWindow))
	}
	c.client, c.server = open(w.Hosts[from], firstClientPort+uint16(len(w.sockets)/2)), open(w.Hosts[to], cmp.Or(o.Port, 80))
	c.client.peer, c.server.peer, c.Up, c.Down = c.server, c.client, c.client.sent, c.server.sent
	for _, s := range []*socket{c.client, c.server} {
		w.sockets[socketKey{s.addr, s.peer.addr.Port()}] = s
	}
	if c.client.written = endless; o.Page > 0 {
		c.client.written = requestSize
	}
	w.After(0, c.client.push)
	return c
}

// advanced is called when a socket has received more in order.
func (c *Connection) advanced() {
	c.longestPause, c.progressed = c.LongestPause(), c.world.Now()
	if c.page > 0 && c.server.received() == requestSize {
		c.server.written = uint32(c.page)
	}
	if c.page > 0 && c.client.received() == c.page && !c.Done() {
		c.Finished = c.world.Now()
	}
}

// Done reports whether the whole page has arrived.
func (c *Connection) Done() bool { return !c.Finished.IsZero() }

// Received returns how many bytes of the page or the upload have arrived in order.
func (c *Connection) Received() int {
	if c.page > 0 {
		return c.client.received()
	}
	return c.server.received()
}

// LongestPause returns the longest time for which the connection made no progress, a pause that still lasts included.
func (c *Connection) LongestPause() time.Duration {
	if c.Done() || c.stopped {
		return c.longestPause
	}
	return max(c.longestPause, c.world.Now().Sub(c.progressed))
}

// Stop silences both ends.
func (c *Connection) Stop() { c.longestPause, c.stopped = c.LongestPause(), true }
