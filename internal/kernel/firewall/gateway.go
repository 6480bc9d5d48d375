package firewall

import (
	"net/netip"
	"reflect"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// ReplyMark is on the answers to the connections that LANs behind other nodes have opened, so that
// a routing rule can lead those into the mesh, and nothing else. It spells "mesh".
const ReplyMark = 0x6d657368

var gatewayTable = &nftables.Table{Name: "meshd_uplink", Family: nftables.TableFamilyINet}

// Gateway is what a host that shares its uplink asks of netfilter.
type Gateway struct {
	Tun     string
	Mesh    []netip.Prefix
	Private []netip.Prefix // the ranges in which other nodes' LANs are served
	LANs    []netip.Prefix // the networks that this node announces
	// Masqueraded are those of LANs that need NAT to use the uplinks.
	Masqueraded []netip.Prefix
	Uplinks     []Uplink
	Probes      []Pair // from an address that no node has, to a public one: see Obstacle
}

// Uplink is an interface that has a default route.
type Uplink struct {
	Name string
	// Port says that the mesh runs on it as well.
	Port bool
	// LANs are the announced networks that lie on it. Their hosts may open connections.
	LANs []netip.Prefix
	// Closed are the destinations to which the host would forward nothing from it without meshd.
	Closed []netip.Prefix
}

// SetGateway applies g in one transaction, or with nil, removes its table. After an error Repair tries again.
func (c *Conn) SetGateway(g *Gateway) error {
	if reflect.DeepEqual(g, c.gateway) && (g == nil) == (c.gatewayInstalled == nil) {
		return nil
	}
	c.gateway = g
	return c.installGateway()
}

func (c *Conn) repairGateway() (repaired bool, err error) {
	if c.gateway == nil && c.gatewayInstalled == nil || c.gateway != nil && c.intact(gatewayTable, c.gatewayInstalled) {
		return false, nil
	}
	err = c.installGateway()
	return err == nil, err
}

func (c *Conn) installGateway() error {
	if err := c.dial(); err != nil {
		return err
	}
	g := c.gateway
	c.nft.DelTable(c.nft.AddTable(gatewayTable))
	if g != nil {
		c.gatewayInstalled = nil
		c.nft.AddTable(gatewayTable)
		c.nft.AddObj(&nftables.CounterObj{Table: gatewayTable, Name: probesCounter})
		for _, chain := range g.chains() {
			c.queueChain(gatewayTable, chain)
		}
	}
	err := c.commit()
	if err == nil {
		c.gatewayInstalled, err = c.read(gatewayTable)
	}
	return err
}

func (g *Gateway) chains() []chain {
	const (
		afterMangle = -140 // the marks that other programs set or restore are there by then
		afterFilter = 90   // and before NAT
	)
	markReply := all(inbound, ctIs(expr.CtKeyMARK, word(ReplyMark)), setMark(ReplyMark))
	unmarkRequest := all(arriving(g.Tun), metaIs(expr.MetaKeyMARK, word(ReplyMark)), setMark(0))
	return []chain{
		{name: "requests", hook: nftables.ChainHookPrerouting, priority: afterMangle, rules: g.markRequests()},
		{name: "replies", hook: nftables.ChainHookPrerouting, priority: afterFilter, rules: []rule{all(unmarkRequest, accept), markReply}},
		{name: "own_replies", kind: nftables.ChainTypeRoute, hook: nftables.ChainHookOutput, priority: afterFilter, rules: append(g.dropProbeErrors(), markReply)},
		{name: "forward", hook: nftables.ChainHookForward, rules: g.guardForwarding()},
		{name: "input", hook: nftables.ChainHookInput, priority: afterFilter, rules: append(g.catchQueries(), g.guardInput()...)},
		{name: "probes", hook: nftables.ChainHookPostrouting, priority: afterFilter, rules: g.catchRequests()},
		{name: "nat", kind: nftables.ChainTypeNAT, hook: nftables.ChainHookPostrouting, priority: *nftables.ChainPriorityNATSource, rules: g.translate()},
	}
}

// markRequests notes the connections of other nodes' LANs. A packet from the mesh that has no mark carries
// this one until just before it is routed, so that a reverse path filter finds the way back to its source.
func (g *Gateway) markRequests() []rule {
	rules := []rule{all(notArriving(g.Tun), accept), all(metaIs(expr.MetaKeyMARK, word(0)), setMark(ReplyMark))}
	for _, mesh := range g.Mesh {
		rules = append(rules, all(from(mesh), accept))
	}
	for _, private := range g.Private {
		rules = append(rules, all(from(private), outbound, setConnectionMark(ReplyMark)))
	}
	return rules
}

// guardForwarding lets in from an uplink only answers, and what the operator has asked for by a port forward or by announce.
func (g *Gateway) guardForwarding() []rule {
	rules := []rule{all(arriving(g.Tun), clampMSS), all(leaving(g.Tun), clampMSS), all(answers, accept), all(redirected, accept)}
	for _, u := range g.Uplinks {
		for _, lan := range u.LANs {
			rules = append(rules, all(arriving(u.Name), from(lan), leaving(g.Tun), accept))
		}
		for _, mesh := range g.Mesh {
			if u.Port {
				rules = append(rules, all(arriving(u.Name), from(mesh), to(mesh), accept))
			}
		}
		rules = append(rules, all(arriving(u.Name), leaving(g.Tun), discard), all(arriving(u.Name), leaving(u.Name), accept)) // a bridge's own frames may come here
		for _, closed := range u.Closed {
			rules = append(rules, all(arriving(u.Name), to(closed), discard))
		}
	}
	return rules
}

// guardInput keeps an uplink from the node's mesh addresses, for which Linux would take packets on any interface.
func (g *Gateway) guardInput() []rule {
	rules := []rule{all(answers, accept), all(redirected, accept)}
	for _, u := range g.Uplinks {
		sources := u.LANs
		if u.Port {
			sources = slices.Concat(sources, g.Mesh)
		}
		for _, source := range sources {
			rules = append(rules, all(arriving(u.Name), from(source), accept))
		}
		for _, mesh := range g.Mesh {
			rules = append(rules, all(arriving(u.Name), to(mesh), discard))
		}
	}
	return rules
}

// translate masquerades whatever leaves the mesh, except for the host's own LANs and containers. It does not wait
// to hear of a new uplink, since a connection that began without NAT would never get it.
func (g *Gateway) translate() (rules []rule) {
	for _, mesh := range g.Mesh {
		rules = append(rules, all(to(mesh), accept))
	}
	for _, u := range g.Uplinks {
		rules = append(rules, all(arriving(g.Tun), leaving(u.Name), masquerade))
		for _, lan := range g.Masqueraded {
			rules = append(rules, all(from(lan), leaving(u.Name), masquerade))
		}
	}
	rules = append(rules, all(leaving(g.Tun), accept), all(redirected, accept))
	for _, lan := range g.LANs {
		rules = append(rules, all(to(lan), accept))
	}
	return append(rules, all(arriving(g.Tun), masquerade))
}
