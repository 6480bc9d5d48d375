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
