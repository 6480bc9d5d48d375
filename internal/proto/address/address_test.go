package address_test

import (
	"net/netip"
	"testing"

	"meshd/internal/proto/address"
	pt "meshd/internal/proto/prototest"
)

func plan(accept ...string) *address.Plan {
	p := pt.Plan()
	for _, text := range accept {
		p.Accept = append(p.Accept, netip.MustParsePrefix(text))
	}
	return p
}

func TestAnnouncementsAreBelievedOnlyWithinWhatIsAccepted(t *testing.T) {
	for _, c := range []struct {
		plan      *address.Plan
		announced string
		want      bool
	}{
		{plan(), "10.77.3.0/24", true},
		{plan(), "192.168.1.0/24", false},
		{plan("192.168.0.0/16"), "192.168.1.0/24", true},
		{plan("192.168.0.0/16"), "192.168.0.0/15", false},
		{plan("0.0.0.0/0"), "0.0.0.0/0", true},
		{plan("0.0.0.0/0"), "224.0.0.0/4", false},
		{plan("::/0"), "fd6d:6573:6864:1::/64", false},
	} {
		if got := c.plan.Believes(netip.MustParsePrefix(c.announced)); got != c.want {
			t.Errorf("accepting %v, %s is believed: %v", c.plan.Accept, c.announced, got)
		}
	}
}

func TestDerivedIPv6AddressCannotBeClaimed(t *testing.T) {
	p := plan()
	derived := p.Of(pt.ID("a"))
	pt.Equal(t, "in the mesh", p.InMesh(derived), true)
	pt.Equal(t, "derived", p.Claimable(derived), false)
	pt.Equal(t, "hand-picked", p.Claimable(netip.MustParseAddr("fd6d:6573:6864::1")), true)
	pt.Equal(t, "the resolver's", p.Claimable(netip.MustParseAddr("10.77.0.0")), false)
	pt.Equal(t, "outside the mesh", p.Claimable(netip.MustParseAddr("10.78.0.1")), false)
}

func TestDefaultRouteLeavesTheMeshOut(t *testing.T) {
	p, everything, inside := plan(), netip.MustParsePrefix("0.0.0.0/0"), netip.MustParseAddr("10.77.3.1")
	pt.Equal(t, "an outside address", p.Covers(everything, netip.MustParseAddr("192.0.2.1")), true)
	pt.Equal(t, "a mesh address", p.Covers(everything, inside), false)
	pt.Equal(t, "a mesh address, by a mesh subnet", p.Covers(address.Subnet(inside), inside), true)
}

func TestPublicAddressIsALANOnlyIfAcceptedByName(t *testing.T) {
	public := netip.MustParseAddr("192.0.2.1")
	pt.Equal(t, "under a default route", plan("0.0.0.0/0").MayBeLAN(public), false)
	pt.Equal(t, "by name", plan("192.0.2.0/24").MayBeLAN(public), true)
}

func sharing() *address.Plan {
	p := plan()
	p.SharesUplink = true
	for _, local := range []string{"192.168.1.0/24", "203.0.113.0/24", "2001:db8:1::/64"} {
		p.Local = append(p.Local, netip.MustParsePrefix(local))
	}
	return p
}

func TestASharedUplinkServesPrivateLANsThatOverlapNothing(t *testing.T) {
	for announced, want := range map[string]bool{
		"192.168.2.0/24": true, "172.16.0.0/12": true, "10.1.2.3/32": true, "fd00:2::/64": true,
		"192.168.1.0/24": false, "192.168.1.1/32": false, "192.168.0.0/16": false, "172.0.0.0/8": false, "10.0.0.0/8": false,
		"0.0.0.0/0": false, "198.51.100.0/24": false, "100.64.0.0/24": false, "2001:db8:2::/64": false, "fd6d:6573:6864:1::/64": false,
	} {
		network := netip.MustParsePrefix(announced)
		pt.Equal(t, announced+" is believed", sharing().Believes(network), want)
		pt.Equal(t, announced+" is routed into the mesh", sharing().AcceptsNetwork(network), false)
	}
}

func TestASharedUplinkLeadsOnlyToPublicAddresses(t *testing.T) {
	for text, want := range map[string]bool{
		"198.51.100.1": false, "2001:db8:2::1": false, "64:ff9b::c633:6401": false,
		"192.168.1.1": true, "10.9.9.9": true, "100.64.0.1": true, "169.254.7.7": true, "127.0.0.1": true, "255.255.255.255": true,
		"203.0.113.9": true, "2001:db8:1::9": true, "fd00::1": true, "fe80::1": true, "::ffff:198.51.100.1": true,
	} {
		addr := netip.MustParseAddr(text)
		pt.Equal(t, text+" is off limits", sharing().OffLimits(addr), want)
		pt.Equal(t, text+" is off limits at a hand-made gateway", plan().OffLimits(addr), false)
	}
}
