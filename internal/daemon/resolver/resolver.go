// Package resolver serves the mesh's names, and forwards queries for others.
//
// Every node answers at the same address, the first of the mesh's IPv4 prefix.
// No interface has it, so its packets come out of the TUN, and port 53 stays free.
// Queries over UDP are answered from there. Connections are turned round to a
// socket on MeshPort, which is also where other nodes send what they forward.
//
// The loop decides about every query. Whatever may wait has a goroutine.
package resolver

import (
	"context"
	"net/netip"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"meshd/internal/control"
	"meshd/internal/daemon/eventlog"
	"meshd/internal/daemon/worker"
	"meshd/internal/names"
	"meshd/internal/names/mdns"
	"meshd/internal/proto/clock"
)

// Mesh is what the resolver asks of the node.
type Mesh interface {
	names.Directory
	mdns.Self
	// Gateways returns the addresses of the gateways that forward queries for this
	// node, the one in use first. It is empty while the node uses no such gateway.
	Gateways() []netip.Addr
}

// Settings are those that a reload may change.
type Settings struct {
	LANs        []netip.Prefix // whose hosts are served
	ShareUplink bool           // other nodes' queries are forwarded too
	ResolvConf  string         // the file that lists the host's own resolvers; empty for none
}

// Env is what a Resolver is given.
type Env struct {
	Clock            *clock.Clock
	Log              *eventlog.Log
	Mailbox          *worker.Mailbox
	Workers          *worker.Group
	Mesh             Mesh
	Prefix4, Prefix6 netip.Prefix
	Write            func(packets [][]byte) // to the TUN
	Pass             func(packet []byte)    // to the node, as if it had come from the TUN
	Warn             func(sentences ...string)
}

// Resolver belongs to the loop.
type Resolver struct {
	env      Env
	settings Settings
	ifindex  int // of the TUN
	address  netip.Addr
	zones    names.Zones
	ctx      context.Context // ends all the goroutines
	stop     context.CancelFunc

	rations   rations
	redirects redirects
	server    *server // nil while MeshPort is not open
	local     localNames

	outcomes map[control.Outcome]uint64
	dropped  map[control.Reason]uint64
}

// New returns a Resolver that opens its sockets at the first Follow.
func New(env Env) *Resolver {
	r := &Resolver{
		env: env, address: env.Prefix4.Addr(), zones: names.Zones{Directory: env.Mesh, Prefixes: []netip.Prefix{env.Prefix4, env.Prefix6}},
		outcomes: map[control.Outcome]uint64{}, dropped: map[control.Reason]uint64{},
	}
	r.local.responder = mdns.Responder{Zones: r.zones, Self: env.Mesh}
	r.ctx, r.stop = context.WithCancel(context.Background())
	return r
}

// Address returns the address that answers on Port.
func (r *Resolver) Address() netip.Addr { return r.address }

// Domains lists the zones that the Resolver answers for.
func (r *Resolver) Domains() []string { return r.zones.Domains() }

// Follow takes the settings and the TUN as they are now, and opens what is not open.
func (r *Resolver) Follow(settings Settings, tun string, ifindex int) {
	r.settings, r.ifindex = settings, ifindex
	var troubles []string
	if err := r.listen(tun, ifindex); err != nil {
		troubles = append(troubles, "DNS is served neither over TCP nor to other nodes: "+err.Error()+"; stop the program that has that port")
	}
	if err := r.overhear(); err != nil {
		troubles = append(troubles, "names in .local are not served: "+err.Error())
	}
	r.env.Warn(troubles...)
}

// Close has the goroutines end. They belong to Env.Workers.
func (r *Resolver) Close() { r.stop() }

// Count adds the Resolver's counters.
func (r *Resolver) Count(c *control.Counters) {
	for outcome, n := range r.outcomes {
		c.Queries[outcome] += n
	}
	for reason, n := range r.dropped {
		c.Dropped[reason] += n
	}
}

// request is a message from a client that is served.
type request struct {
	message []byte // valid only until serve returns
	client  netip.Addr
	remote  bool // it is another node
	stream  bool // it came over TCP
	// respond is called once, on the loop. A nil reply means that the query is dropped.
	respond func(reply []byte)
}

// serve answers a request, now or later.
func (r *Resolver) serve(req request) {
	q, err := names.Parse(req.message)
	if err != nil {
		r.drop(req, control.DNSMalformed)
		return
	}
	if !r.rations.admit(r.now(), req.client) {
		r.drop(req, control.DNSLimited)
		return
	}
	querySize := len(req.message)
	finish := func(reply []byte, outcome control.Outcome) {
		r.outcomes[outcome]++
		if !req.stream {
			reply = q.Fit(reply, q.DatagramSize())
			if !r.isOwn(req.client) && !r.rations.amplify(r.now(), req.client, len(reply)-querySize) {
				reply = q.Fit(reply, querySize)
			}
		}
		req.respond(reply)
	}
	switch reply, ours := r.zones.Answer(q); {
	case ours:
		finish(reply, control.Answered)
	case req.remote && !r.settings.ShareUplink:
		finish(q.Fail(dnsmessage.RCodeRefused), control.Declined)
	case req.remote && q.Question().IsPrivate(): // the uplink's router would list the hosts of its LAN
		finish(q.Fail(dnsmessage.RCodeNameError), control.Answered)
	default:
		r.forward(req, q, finish)
	}
}

func (r *Resolver) drop(req request, reason control.Reason) {
	r.dropped[reason]++
	req.respond(nil)
}

func (r *Resolver) now() time.Time { return r.env.Clock.Now() }
