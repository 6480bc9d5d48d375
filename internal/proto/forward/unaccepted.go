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
)

var (
	// A notice may need a discovery, and is lost while that runs.
	unacceptedRate    = clock.Rate{PerSecond: 0.2, Burst: 3}
	unacceptedSpacing = clock.Rate{PerSecond: 4, Burst: 1}
)

// acceptCheck names, at both ends, an announced network whose packets are dropped because accept does not cover it.
type acceptCheck struct {
	forwarder *Forwarder
	notices   clock.Buckets[wire.NodeID]
	spacing   clock.Bucket
	told      []trouble.UnacceptedBy // the latest that others have told this node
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
	unaccepted := func() bool {
		return !origin.Forgotten() && slices.Contains(origin.Statement.Prefixes, network) && !plan.Believes(network)
	}
	if !unaccepted() {
		return
	}
	t := trouble.Unaccepted{Network: network, Behind: origin.ID}
	if address.Private(network) {
		t.Clash = plan.Clash(network)
	}
	env.Troubles.Report(t, trouble.Terms{Lasts: unacceptedMemory, While: unaccepted})
	if now := env.Clock.Now(); c.spacing.Allow(now, unacceptedSpacing) && c.notices.Allow(now, origin.ID, unacceptedRate) {
		if s := c.forwarder.datagramSender(origin.ID); s != nil {
			s.SendContent(wire.Content{Unaccepted: network})
		}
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
