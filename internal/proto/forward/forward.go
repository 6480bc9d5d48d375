// Package forward moves data. Its Forwarder takes the packets that the kernel
// hands over, and holds them while they lack a route. Its Receiver relays and
// unwraps data frames. Its Observer shows the other layers what the kernel
// forwarded by itself, and what the radio made of it.
package forward

import (
	"net/netip"
	"slices"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/discovery"
	"meshd/internal/proto/link"
	"meshd/internal/proto/multicast"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/route"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/session"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/stream"
	"meshd/internal/proto/traffic"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// MTU is the size of the largest packet that the TUN may hand to a node.
const MTU = 1500

// icmpRate bounds the errors that the node writes into its TUN.
var icmpRate = clock.Rate{PerSecond: 200, Burst: 200}

// Layers are those below forwarding.
type Layers struct {
	discovery.Layers
	Seeker   *discovery.Seeker
	Classes  *traffic.Classifier
	Port     *stream.Port
	Sessions *session.Table

	Multicast *multicast.Router
}

// Forwarder sends the packets that reach the TUN.
type Forwarder struct {
	Returns ReturnCheck

	env   link.Env
	below Layers

	current ip.Packet // the one being dispatched, here so that it does not escape to the heap
	// A scan draws many errors that say "unreachable", which must not crowd out the others.
	unreachables, refusals clock.Bucket

	bypass4, bypass6 bool
	scratch          []byte // holds current, if hop had to change it

	held     []held // oldest first
	perHost  map[netip.Addr]int
	waiting  []waitingDatagram
	releaser *clock.Timer

	senders map[*peers.Peer][]*Sender
	// datagrams is the class of the daemon's own messages, and returned that of what goes back on a path that the peer opened.
	datagrams, returned *traffic.Class
	explorer            *traffic.Class            // see ClassTo
	copies              *traffic.Class            // see Copy
	gateways            map[netip.Prefix]*gateway // for each default route
}

// NewForwarder returns a forwarder.
func NewForwarder(below Layers) *Forwarder {
	f := &Forwarder{
		env: below.Links.Env, below: below,
		perHost: map[netip.Addr]int{}, senders: map[*peers.Peer][]*Sender{}, gateways: map[netip.Prefix]*gateway{},
		datagrams: &traffic.Class{Name: "meshd", ForwardingPolicy: strategies.DefaultPolicy()},
		explorer:  &traffic.Class{Name: traffic.DefaultName, ForwardingPolicy: strategies.DefaultPolicy()},
		returned:  &traffic.Class{Name: traffic.DefaultName, ForwardingPolicy: strategies.ReturnPolicy()},
		copies:    copiesClass(),
	}
	f.releaser = f.env.Clock.NewTimer(f.retryHeld)
	f.Returns.forwarder = f
	return f
}

// Packet handles an IP packet that the kernel routed to the TUN, with its firewall mark.
func (f *Forwarder) Packet(packet []byte, mark uint32) {
	p, ok := ip.Parse(packet)
	switch {
	case !ok || !p.Whole() || len(p.Raw) > MTU:
		f.env.Out.Drop(output.Malformed)
	case f.below.Self.Holds(p.Dst) && f.below.Classes.Default().Encrypt: // the host hands over what came as plain IP
		f.env.Out.Drop(output.Unencrypted)
	case p.Dst.Is4() && p.Dst.IsLinkLocalUnicast(): // an accepted default route draws these too
		f.env.Out.Drop(output.NotAccepted)
		f.refuse(&p, ip.Prohibited)
	case p.Dst.IsMulticast():
		f.current = p
		f.below.Multicast.Send(&f.current, f.below.Classes.Encrypts(&f.current))
	case !p.Dst.IsGlobalUnicast() || f.below.Self.Holds(p.Dst):
		f.env.Out.Drop(output.NotAccepted)
	case f.Returns.returned(&p):
	default:
		if f.current = p; !f.bypassedKernel(&f.current) || f.hop(&f.current) {
			f.send(mark)
		}
	}
}

// send dispatches the current packet, or holds it.
func (f *Forwarder) send(mark uint32) {
	class := f.below.Classes.Classify(&f.current, mark)
	if why := f.dispatch(&f.current, class); why != nil {
		f.hold(&f.current, class, why)
	}
}

// dispatch sends a packet on its way or refuses it, or else returns what it lacks.
func (f *Forwarder) dispatch(p *ip.Packet, class *traffic.Class) *lack {
	plan, routes := f.below.Plan, f.below.Routes
	own := f.below.Self.Reaches(p.Src)
	if !own && f.inTransit(p) {
		return f.dispatchTransit(p)
	}
	c := f.below.Peers.Lookup(p.Dst)
	if !own || c == nil && !plan.Accepts(p.Dst) {
		f.env.Out.Drop(output.NotAccepted)
		f.refuse(p, ip.Prohibited)
		return nil
	}
	f.below.Seeker.Wanted(p.Dst)
	if c == nil || c.DefaultRoute() && f.below.Seeker.MayHaveLAN(p.Dst) {
		return &lack{}
	}
	if c.DefaultRoute() {
		f.useGateway(c)
	}
	d := routes.To(c.Owner())
	if class.Encrypt && !d.Can(wire.Decrypts) { // the search may yet bring a newer statement, or another gateway
		return &lack{claim: c, destination: d, readiness: strategy.Refused, cannotDecrypt: true}
	}
	class = f.ClassTo(d, class)
	if f.below.Self.Holds(p.Src) && f.mayGoPlain(class, d, p.Dst) && !f.quotesSecret(p, d) {
		routes.UsePlain(d, true)
		if d.Active == nil && !slices.ContainsFunc(d.Paths, oneWay) {
			return &lack{claim: c, destination: d}
		}
		routes.Install(d, p.Dst)
		if d.Active != nil && !d.Diverted() && len(p.Raw) <= d.Active.MTU() {
			f.env.Out.SendCopy(d.Active.Via.Station, p.EtherType(), p.Raw)
			return nil
		}
	}
	s := f.senderFor(d, class)
	if readiness := s.Readiness(); readiness != strategy.Ready {
		return &lack{claim: c, destination: d, readiness: readiness}
	}
	if !f.secured(d, s) {
		return &lack{claim: c, destination: d, unsecured: s}
	}
	f.wrap(s, p)
	return nil
}

// mayGoPlain reports whether a class's packets to an address of d are of the kind that the kernel can carry.
func (f *Forwarder) mayGoPlain(class *traffic.Class, d *routing.Destination, dst netip.Addr) bool {
	return class == f.below.Classes.Default() && class.Plain() && !f.MustEncrypt(d) && f.below.Peers.Holds(d.Peer, dst)
}

func oneWay(p *route.Path) bool { return p.OneWay && p.Usable() }

// refuse tells the sender of a packet from the TUN why it goes no further.
func (f *Forwarder) refuse(p *ip.Packet, problem ip.Problem) {
	if f.bypassedKernel(p) { // the kernel would not pass the error on either
		f.refuseByMesh(p, problem)
	} else if message := f.refusal(p, problem); message != nil {
		f.env.Out.Deliver(message)
	}
}

// refuseByMesh sends the error into the mesh itself, without the kernel.
func (f *Forwarder) refuseByMesh(p *ip.Packet, problem ip.Problem) {
	if message := f.refusal(p, problem); message != nil {
		f.env.Clock.After(0, func() { f.Packet(message, 0) })
	}
}

// refusal returns the ICMP error about a packet, or nil if none may be sent.
func (f *Forwarder) refusal(p *ip.Packet, problem ip.Problem) []byte {
	if sent, _ := ip.Parse(p.Raw); sent.Dst.IsMulticast() { // see Copy; multicast draws no errors
		return nil
	}
	own := f.below.Self.Addresses()
	from := own[0]
	if p.Src.Is6() {
		from = own[len(own)-1]
	}
	bucket := &f.refusals
	if problem == ip.Unreachable {
		bucket = &f.unreachables
	}
	if message := p.Error(from, problem); message != nil && bucket.Allow(f.env.Clock.Now(), icmpRate) {
		return message
	}
	return nil
}

// WayTo returns how the default class would send to an address: on the kernel's route to a destination,
// or else through a sender. The caller must look at whether either has a path. With neither, the owner is not known.
func (f *Forwarder) WayTo(addr netip.Addr) (*routing.Destination, *Sender) {
	c, class := f.below.Peers.Lookup(addr), f.below.Classes.Default()
	if c == nil {
		return nil, nil
	}
	d := f.below.Routes.To(c.Owner())
	if f.mayGoPlain(class, d, addr) && !d.Diverted() {
		f.below.Routes.UsePlain(d, true)
		return d, nil
	}
	return d, f.senderFor(d, f.ClassTo(d, class))
}

// Seek looks for the default class's way to an address, as a held packet would have it do.
func (f *Forwarder) Seek(addr netip.Addr) {
	why := &lack{claim: f.below.Peers.Lookup(addr)}
	if why.claim != nil {
		why.destination = f.below.Routes.To(why.claim.Owner())
	}
	f.seek(&held{class: f.below.Classes.Default(), packet: ip.Packet{Dst: addr}}, why)
}
