package peers_test

import (
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/proto/peers"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

var addr = netip.MustParseAddr("10.77.0.9")

// directory returns a node, and the link on which statements reach it.
func directory(t *testing.T) (*pt.Mesh, *pt.Node, *link.Link) {
	m := pt.NewMesh(t)
	a, b := m.Node("a", pt.Peers), m.Node("b", pt.Link)
	m.Join(a, b)
	return m, a, a.LinkTo(b)
}

func TestFirstClaimWinsUntilItIsDropped(t *testing.T) {
	_, a, from := directory(t)
	first := a.Peers.Learn(from, pt.Statement("first", 1, addr))
	second := a.Peers.Learn(from, pt.Statement("second", 9, addr))
	pt.Equal(t, "contested", a.Peers.Lookup(addr).Contested(), true)
	pt.Equal(t, "holder", a.Peers.Holder(addr), first)

	a.Peers.Learn(from, pt.Statement("first", 2))
	pt.Equal(t, "next holder", a.Peers.Holder(addr), second)
}

func TestForgedStatementChangesNothing(t *testing.T) {
	_, a, from := directory(t)
	p := a.Peers.Learn(from, pt.Statement("x", 1))
	forged := pt.Statement("x", 2, addr)
	forged.Signature = pt.Statement("forger", 2, addr).Signature

	pt.Equal(t, "peer", a.Peers.Learn(from, forged), nil)
	pt.Equal(t, "forgeries", a.Dropped(output.Forged), 1)
	pt.Equal(t, "sequence number", p.Statement.Seq, 1)
	pt.Equal(t, "holder", a.Peers.Holder(addr), nil)
}

func TestOlderStatementIsNeitherCheckedNorTaken(t *testing.T) {
	_, a, from := directory(t)
	a.Peers.Learn(from, pt.Statement("x", 2))
	p := a.Peers.Learn(from, pt.Statement("x", 1, addr))
	pt.Equal(t, "sequence number", p.Statement.Seq, 2)
	pt.Equal(t, "signature checks", a.Counted(output.SignatureChecks), 1)
}

func TestLongestAcceptedPrefixWins(t *testing.T) {
	_, a, from := directory(t)
	announce := func(name, prefix string) *peers.Peer {
		return a.Peers.Learn(from, pt.Key(name).State(wire.Statement{Seq: 1, Prefixes: []netip.Prefix{netip.MustParsePrefix(prefix)}}))
	}
	wide, narrow := announce("wide", "192.168.0.0/16"), announce("narrow", "192.168.1.0/24")
	host := netip.MustParseAddr("192.168.1.1")
	pt.Equal(t, "claim before it is accepted", a.Peers.Lookup(host), nil)

	a.Plan.Accept = []netip.Prefix{netip.MustParsePrefix("192.168.0.0/16")}
	a.Peers.PlanChanged()
	pt.Equal(t, "owner within both", a.Peers.Lookup(host).Owner(), narrow)
	pt.Equal(t, "owner within one", a.Peers.Lookup(netip.MustParseAddr("192.168.2.1")).Owner(), wide)
}

func TestEvictionSparesUsedAndEarlyPeers(t *testing.T) {
	const capacity = 4096
	m, a, from := directory(t)
	var all []*peers.Peer
	for i := range capacity {
		m.Run(5 * time.Millisecond) // stays within the neighbour's ration of signature checks
		all = append(all, a.Peers.Learn(from, pt.Statement(strconv.Itoa(i), 1)))
	}
	earliest, unused, used := all[0], all[capacity-2], all[capacity-1]
	used.Use(m.Clock.Now())

	a.Peers.Learn(from, pt.Statement("one too many", 1))
	pt.Equal(t, "the newest unused peer is forgotten", unused.Forgotten(), true)
	pt.Equal(t, "the used peer is forgotten", used.Forgotten(), false)
	pt.Equal(t, "the earliest peer is forgotten", earliest.Forgotten(), false)
	pt.Equal(t, "the table is named", slices.Contains(a.Links.Troubles.Standing(), trouble.Trouble(trouble.Full{Table: trouble.Nodes, Size: capacity})), true)
}

func TestIdlePeerBecomesDormantAndKeepsItsClaims(t *testing.T) {
	m, a, from := directory(t)
	idle := a.Peers.Learn(from, pt.Statement("idle", 1, addr))
	used := a.Peers.Learn(from, pt.Statement("used", 1))
	m.Run(peers.Memory)
	used.Use(m.Clock.Now())
	m.Run(time.Second)
	a.Peers.Expire()
	pt.Equal(t, "the idle peer is dormant", idle.Dormant(), true)
	pt.Equal(t, "the used peer is dormant", used.Dormant(), false)
	pt.Equal(t, "holder", a.Peers.Holder(addr), idle)
}

func TestAFullTableOfNetworksDropsADormantOneThatWasNeverUsed(t *testing.T) {
	const capacity = 256
	m, a, from := directory(t)
	a.Plan.Accept = []netip.Prefix{netip.MustParsePrefix("172.16.0.0/12")}
	network := func(i int) netip.Prefix {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{172, byte(16 + i/256), byte(i), 0}), 24)
	}
	announce := func(i int, seq wire.SeqNo) *peers.Peer {
		return a.Peers.Learn(from, pt.Key(strconv.Itoa(i)).State(wire.Statement{Seq: seq, Prefixes: []netip.Prefix{network(i)}}))
	}
	announce(0, 1).Use(m.Clock.Now())
	for i := 1; i <= capacity; i++ {
		announce(i, 1)
	}
	pt.Equal(t, "one too many, while all are awake", a.Peers.Claim(network(capacity)), nil)

	m.Run(peers.Memory + time.Second)
	a.Peers.Expire()
	announce(capacity, 2)
	pt.Equal(t, "the newcomer is believed", a.Peers.Claim(network(capacity)) != nil, true)
	pt.Equal(t, "the used one is kept", a.Peers.Claim(network(0)) != nil, true)
	pt.Equal(t, "networks", len(a.Peers.Networks()), capacity)
}
