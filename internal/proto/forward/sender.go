package forward

import (
	"slices"
	"time"

	"meshd/internal/proto/clock"
	"meshd/internal/proto/discovery"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/route"
	"meshd/internal/proto/routing"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/proto/traffic"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// leastSenderLife lets a sender finish its retransmissions, however short routes live.
const leastSenderLife = 10 * time.Second

// tooBigRate spaces out the errors that make TCP senders use smaller segments.
var tooBigRate = clock.Rate{PerSecond: 50, Burst: 20}

// Sender carries the wrapped packets of one class to one destination.
type Sender struct {
	strategy.Sender
	Class *traffic.Class

	used     time.Time
	encrypts bool // its destination could decrypt when it was last used
	rescue   clock.Backoff
	tooBig   clock.Bucket
}

// Senders returns the senders to a destination, oldest first. The caller must not change the slice.
func (f *Forwarder) Senders(d *routing.Destination) []*Sender { return f.senders[d.Peer] }

// SenderOf returns a class's sender to a destination, or nil.
func (f *Forwarder) SenderOf(d *routing.Destination, class *traffic.Class) *Sender {
	for _, s := range f.senders[d.Peer] {
		if s.Class == class {
			return s
		}
	}
	return nil
}

// ClassTo returns the class in which packets really go to d. A default class that
// asks for nothing special gives way to a path that d has opened. And a strategy whose relays
// choose the way gives way to source routes while its paths keep failing, unless the class has a minimum of trust.
func (f *Forwarder) ClassTo(d *routing.Destination, class *traffic.Class) *traffic.Class {
	if class == f.below.Classes.Default() && class.Plain() && f.below.Strategies.Returns(d.ID) {
		class = f.returned
	}
	if class.OwnPaths() && class.MinTrust == 0 && d.Exploring() {
		return f.explorer
	}
	return class
}

// Describe describes a sender to d.
func (f *Forwarder) Describe(d *routing.Destination, s *Sender) strategies.Description {
	return f.below.Strategies.Describe(s.Sender, peerOf(d), s.Class.Ranking(f.below.Routes.Policy(d)))
}

func peerOf(d *routing.Destination) strategy.Peer {
	return strategy.Peer{ID: d.ID, Key: d.Statement.Key, Entry: &d.Entry}
}

// senderFor returns the sender for a packet that enters the mesh here.
func (f *Forwarder) senderFor(d *routing.Destination, class *traffic.Class) *Sender {
	s := f.SenderOf(d, class)
	if s != nil && s.encrypts && !d.Can(wire.Decrypts) { // d has gone back to an older version, and these streams would send it nothing
		f.closeSenders(d.Peer, func(old *Sender) bool { return old.encrypts })
		s = nil
	}
	if s == nil {
		s = &Sender{Sender: f.below.Strategies.NewSender(peerOf(d), class.ForwardingPolicy, f.below.Routes.Settings.Paths), Class: class}
		f.senders[d.Peer] = append(f.senders[d.Peer], s)
		f.below.Rater.Renew()
		f.steer(d, s)
	}
	s.used, s.encrypts = f.env.Clock.Now(), d.Can(wire.Decrypts)
	if f.sharesRoute(d, class) {
		f.below.Routes.UsePlain(d, true)
	} else {
		f.below.Routes.Use(d, !class.OwnPaths())
	}
	return s
}

// sharesRoute reports whether a class that is never plain needs the route of plain packets to d kept in repair.
func (f *Forwarder) sharesRoute(d *routing.Destination, class *traffic.Class) bool {
	return !class.Plain() && class.SharesRoute(f.below.Routes.Medium(d))
}

// Steer lets d's senders choose their paths again. It reports whether any carries traffic, and whether the default class must travel wrapped.
func (f *Forwarder) Steer(d *routing.Destination) (senders, wrapDefault bool) {
	wrapDefault = !f.below.Classes.Default().Plain() || f.MustEncrypt(d) || f.below.Strategies.Returns(d.ID)
	for _, s := range f.Senders(d) {
		f.steer(d, s)
		senders = senders || s.Class != f.datagrams && !f.sharesRoute(d, s.Class)
	}
	return senders, wrapDefault
}

// steer lets a sender choose its paths again, and keeps those in the table.
func (f *Forwarder) steer(d *routing.Destination, s *Sender) {
	s.Steer(s.Class.Ranking(f.below.Routes.Policy(d)))
	kept, inUse := s.Paths()
	for i, p := range kept {
		if s.used.After(p.Pinned) {
			p.Pinned = s.used
		}
		if i < inUse && s.used.After(p.Used) {
			p.Used = s.used
		}
	}
}

// Improve has better paths sought for the classes that have traffic for d. best is the table's best path to it.
func (f *Forwarder) Improve(d *routing.Destination, best *route.Path) {
	now := f.env.Clock.Now()
	if change := d.PathChange(best); change != nil {
		if s := f.datagramSender(d.ID); s != nil {
			s.SendContent(wire.Content{PathChange: change.Encode()})
		}
	}
	var demands []discovery.Demand
	if class := f.below.Classes.Default(); d.CarriesPlain(now) && class.Plain() {
		demands = append(demands, discovery.Demand{Class: class, Path: best})
	}
	for _, s := range f.Senders(d) {
		// The daemon's own messages are served by whatever paths the other classes find.
		listed := slices.ContainsFunc(demands, func(m discovery.Demand) bool { return m.Class == s.Class || s.Class == f.datagrams })
		if kept, _ := s.Paths(); len(kept) > 0 && now.Sub(s.used) < routing.BusyFor && !listed {
			demands = append(demands, discovery.Demand{Class: s.Class, Path: kept[0]})
		}
	}
	f.below.Seeker.Improve(d, best, demands)
}

// Rediscover floods for new paths for a sender to a peer; or with nil, for those that keep their own paths.
func (f *Forwarder) Rediscover(peer wire.NodeID, of strategy.Sender) {
	for _, s := range f.senders[f.below.Peers.ByID(peer)] {
		meant := s.Sender == of || of == nil && s.Class.OwnPaths()
		if meant && s.rescue.Try(f.env.Clock.Now(), discovery.RetryStep, discovery.SlowRetry) {
			f.below.Seeker.Rediscover(f.below.Routes.ToNode(peer), s.Class)
		}
	}
}

// Expire closes the senders to a peer that have not been used.
func (f *Forwarder) Expire(p *peers.Peer) {
	f.closeSenders(p, func(s *Sender) bool {
		return f.below.Routes.Stale(s.used) && f.env.Clock.Since(s.used) > leastSenderLife
	})
}

// Forget closes all the senders to a peer.
func (f *Forwarder) Forget(p *peers.Peer) { f.closeSenders(p, func(*Sender) bool { return true }) }

func (f *Forwarder) closeSenders(p *peers.Peer, gone func(*Sender) bool) {
	f.senders[p] = slices.DeleteFunc(f.senders[p], func(s *Sender) bool {
		if gone(s) {
			s.Close()
			return true
		}
		return false
	})
	if len(f.senders[p]) == 0 {
		delete(f.senders, p)
	}
}

// wrap gives a packet to a sender that is ready. If it was too large, it is sent
// all the same, and TCP is asked for smaller ones.
func (f *Forwarder) wrap(s *Sender, p *ip.Packet) {
	fits := s.Send(p)
	if fits == 0 || p.Protocol != ip.TCP || p.MayFragment {
		return
	}
	if allowed := p.Dst.Is4() || fits >= wire.MinMTU; allowed && s.tooBig.Allow(f.env.Clock.Now(), tooBigRate) {
		f.refuse(p, ip.TooBig(fits))
	}
}
