package forward

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/proto/address"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/peers"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

// A network that is not accepted is a trouble for long enough to log in and look, after its last packet.
// The node that announces it is not told when that ends, so it forgets sooner.
const (
	unacceptedMemory   = 5 * time.Minute
	unacceptedByMemory = time.Minute
	mostUnacceptedBy   = 16
	mostOwedNotices    = 64
	noticeSpacing      = 250 * time.Millisecond
)

// A notice may need a discovery, and is lost while that runs.
var unacceptedRate = clock.Rate{PerSecond: 0.2, Burst: 3}

// acceptCheck names, at both ends, an announced network whose packets are dropped because accept does not cover it.
type acceptCheck struct {
	forwarder *Forwarder
	notices   clock.Buckets[wire.NodeID]
	owed      []refusedNetwork // wait their turn, so that a busy network does not take every notice
	pause     *clock.Timer
	told      []trouble.UnacceptedBy // the latest that others have told this node
}

type refusedNetwork struct {
	origin  *peers.Peer
	network netip.Prefix
}

func newAcceptCheck(f *Forwarder) *acceptCheck {
	c := &acceptCheck{forwarder: f}
	c.pause = f.env.Clock.NewTimer(c.tell)
	return c
}

func (c *acceptCheck) stands(r refusedNetwork) bool {
	return !r.origin.Forgotten() && slices.Contains(r.origin.Statement.Prefixes, r.network) && !c.forwarder.below.Plan.Believes(r.network)
}

// dropped takes the source of a packet that was dropped because its origin is not believed to reach that address.
func (c *acceptCheck) dropped(origin *peers.Peer, src netip.Addr) {
	env, plan := c.forwarder.env, c.forwarder.below.Plan
	i := slices.IndexFunc(origin.Statement.Prefixes, func(p netip.Prefix) bool {
		return p.Bits() > 0 && plan.Covers(p, src) && !address.Within(p, plan.Prefix6)
	})
	if i < 0 {
		return
	}
	network := origin.Statement.Prefixes[i]
	refused := refusedNetwork{origin, network}
	unaccepted := func() bool { return c.stands(refused) }
	if !unaccepted() {
		return
	}
	t := trouble.Unaccepted{Network: network, Behind: origin.ID}
	if address.Private(network) {
		t.Clash = plan.Clash(network)
	}
	env.Troubles.Report(t, trouble.Terms{Lasts: unacceptedMemory, While: unaccepted})
	if len(c.owed) < mostOwedNotices && !slices.Contains(c.owed, refused) {
		c.owed = append(c.owed, refused)
	}
	if !c.pause.Pending() {
		c.tell()
	}
}

// tell sends the oldest notice that its origin's ration allows.
func (c *acceptCheck) tell() {
	now := c.forwarder.env.Clock.Now()
	c.owed = slices.DeleteFunc(c.owed, func(r refusedNetwork) bool { return !c.stands(r) })
	if len(c.owed) == 0 {
		return
	}
	c.pause.Set(noticeSpacing)
	i := slices.IndexFunc(c.owed, func(r refusedNetwork) bool { return c.notices.Allow(now, r.origin.ID, unacceptedRate) })
	if i < 0 {
		return
	}
	r := c.owed[i]
	c.owed = slices.Delete(c.owed, i, i+1)
	if s := c.forwarder.datagramSender(r.origin.ID); s != nil {
		s.SendContent(wire.Content{Unaccepted: r.network})
	}
}

// notice takes another node's word that it drops a network's packets.
func (c *acceptCheck) notice(from *peers.Peer, network netip.Prefix) {
	announced := func() bool { return slices.Contains(c.forwarder.below.Self.Statement().Prefixes, network) }
	if network.Bits() == 0 || !announced() {
		return
	}
	t := trouble.UnacceptedBy{Network: network, Node: from.ID, Clashes: from.Can(wire.SharesUplink) && address.Private(network)}
	c.forwarder.env.Troubles.Report(t, trouble.Terms{Lasts: unacceptedByMemory, While: announced})
	if !slices.Contains(c.told, t) {
		c.told = append(slices.Delete(c.told, 0, max(0, len(c.told)+1-mostUnacceptedBy)), t)
	}
}

// admitted takes the destination of a packet from origin, which could not have sent it without accepting that network.
func (c *acceptCheck) admitted(origin *peers.Peer, dst netip.Addr) {
	if i := slices.IndexFunc(c.told, func(t trouble.UnacceptedBy) bool { return t.Node == origin.ID && t.Network.Contains(dst) }); i >= 0 {
		c.forwarder.env.Troubles.End(c.told[i])
		c.told = slices.Delete(c.told, i, i+1)
	}
}
