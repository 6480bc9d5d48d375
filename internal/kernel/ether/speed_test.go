package ether

import (
	"math"
	"testing"

	"github.com/vishvananda/netlink"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

func TestSpeedComesFromTheDriver(t *testing.T) {
	n := rig.Enter(t)
	n.Join("eth0", n, "eth1")
	rig.Must(t, n.Handle.LinkAdd(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "tap0"}, Mode: netlink.TUNTAP_MODE_TAP}))
	rig.Must(t, n.Handle.LinkAdd(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}}))
	for link, want := range map[rtnl.Link]wire.Speed{
		n.Named("eth0"): wire.SpeedOf(10e9), n.Named("tap0"): 0, n.Named("br0"): 0, n.Named("lo"): 0, {Name: "gone"}: 0,
	} {
		if got := Speed(link); got != want {
			t.Errorf("%s has %g bit/s, want %g", link.Name, got.BitsPerSecond(), want.BitsPerSecond())
		}
	}
}

func TestOnlyHardwareIsBelievedToBeSlow(t *testing.T) {
	for _, c := range []struct {
		kind     string
		megabits uint32
		want     float64
	}{
		{"device", 10, 10e6}, {"dsa", 10, 10e6}, {"vlan", 100, 100e6}, {"bond", 2000, 2e9},
		{"tuntap", 10, 0}, {"bridge", 10, 0}, {"device", 0, 0}, {"device", math.MaxUint16, 0}, {"device", math.MaxUint32, 0},
	} {
		if got := believed(c.kind, c.megabits); got != wire.SpeedOf(c.want) {
			t.Errorf("%+v gives %g", c, got.BitsPerSecond())
		}
	}
}
