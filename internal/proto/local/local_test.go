package local_test

import (
	"net/netip"
	"testing"
	"time"

	"meshd/internal/proto/local"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/wire"
)

func lone(t *testing.T) (*pt.Mesh, *pt.Node) {
	m := pt.NewMesh(t)
	return m, m.Node("a", pt.Local)
}

func settledRival(name string, addr netip.Addr) *wire.Statement {
	return pt.Key(name).State(wire.Statement{Seq: 1, Settled: true, Addresses: []netip.Addr{addr}})
}

func TestNewcomerMovesOffATakenAddressAndRemembersThat(t *testing.T) {
	_, a := lone(t)
	taken := a.Addr()
	a.Self.Contest(settledRival("rival", taken))
	pt.Equal(t, "holds the old address", a.Self.Holds(taken), false)
	pt.Equal(t, "stated address", a.Self.Statement().Addresses[0], a.Addr())

	restarted := local.New(a.Links.Env, a.Plan, local.Settings{}, a.Self.Save(), a.Links.Rand, func() bool { return true })
	pt.Equal(t, "address after a restart", restarted.Addresses()[0], a.Addr())
	pt.Equal(t, "sequence number rose", restarted.Statement().Seq > a.Self.Statement().Seq, true)
}

func TestSettledAddressIsNeverGivenUp(t *testing.T) {
	m, a := lone(t)
	senior := "rival"
	for pt.ID(senior).Compare(a.ID) > 0 {
		senior += "+"
	}
	own := a.Addr()
	m.Run(2 * time.Minute)
	a.Self.Contest(settledRival(senior, own))
	pt.Equal(t, "address", a.Addr(), own)
	pt.Equal(t, "announcements in its defence", a.Announcements, 1)

	m.Run(11 * time.Minute)
	a.Self.Contest(settledRival(senior, own))
	pt.Equal(t, "holds it when idle", a.Self.Holds(own), true)
}

func TestDefaultRouteIsAnnouncedOnlyWhileItsUplinkWorks(t *testing.T) {
	_, a := lone(t)
	a.Self.Configure(local.Settings{Announce: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}})
	outside := netip.MustParseAddr("192.0.2.1")
	for _, uplink := range []local.Uplink{{IPv6: true}, {IPv4: true}, {}} {
		a.Self.SetUplink(uplink)
		pt.Equal(t, "announced", len(a.Self.Statement().Prefixes) == 1, uplink.IPv4)
		pt.Equal(t, "reached", a.Self.Reaches(outside), uplink.IPv4)
	}
}

func TestRelayRaisesTheSequenceNumberByOneAtMost(t *testing.T) {
	_, a := lone(t)
	seq := a.Self.Statement().Seq
	a.Self.RenewBeyond(seq - 1)
	pt.Equal(t, "when it is beyond already", a.Self.Statement().Seq, seq)
	a.Self.RenewBeyond(seq + 1000)
	pt.Equal(t, "when it is not", a.Self.Statement().Seq, seq+1)
}

func TestOvertakenOnceIsARestartAndTwiceAClone(t *testing.T) {
	_, a := lone(t)
	forgotten := a.Self.Statement().Seq + 1<<40
	a.Self.SawOwn(forgotten)
	pt.Equal(t, "jumped past", a.Self.Statement().Seq > forgotten, true)
	pt.Equal(t, "cloned after once", a.Self.Cloned(), false)
	a.Self.SawOwn(a.Self.Statement().Seq + 1)
	pt.Equal(t, "cloned after twice", a.Self.Cloned(), true)
}

func TestSharingAnUplinkIsStatedWhileItIsSet(t *testing.T) {
	_, a := lone(t)
	for _, shares := range []bool{true, false} {
		a.Self.Configure(local.Settings{SharesUplink: shares})
		pt.Equal(t, "bit 4", a.Self.Statement().Abilities&(1<<4) != 0, shares)
	}
}
