package selection

import (
	"fmt"
	"strings"
	"testing"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/wifi"
)

func TestAPortStandsForItsMaster(t *testing.T) {
	all := []rtnl.Link{
		{Index: 1, Name: "eth0", Master: 5}, {Index: 2, Name: "eth1", Master: 6}, {Index: 3, Name: "eth2", Master: 7}, {Index: 4, Name: "eth3"},
		{Index: 5, Name: "br0", Kind: "bridge"}, {Index: 6, Name: "bond0", Kind: "bond", Master: 5}, {Index: 7, Name: "red", Kind: "vrf"},
	}
	for patterns, want := range map[string]string{
		"eth0":     "br0[eth0] ",
		"eth1":     "br0[eth1] ",
		"eth*":     "br0[eth0 eth1] eth2[] eth3[] ",
		"eth0 br0": "br0[] ",
		"*0":       "br0[] ",
	} {
		s, got := Select(strings.Fields(patterns), all), ""
		for _, l := range s.Links {
			got += fmt.Sprint(l.Name, l.InPlaceOf, " ")
		}
		if got != want || len(s.Misses) > 0 {
			t.Errorf("%s selects %q and misses %v; want %q", patterns, got, s.Misses, want)
		}
	}
}

// firstIsRadio has a Wi-Fi interface at index 0.
type firstIsRadio struct{}

func (firstIsRadio) Lookup(index int) (wifi.Interface, error) {
	if index > 0 {
		return wifi.Interface{}, wifi.ErrNotWiFi
	}
	return wifi.Interface{}, nil
}

func TestAMistypedNameSuggestsTheLikelyInterface(t *testing.T) {
	for _, c := range []struct{ patterns, present, want string }{
		{"wlan0", "wlp3s0 lan0", "wlp3s0"},
		{"wlan*", "radio0 eth0", "radio0"},
		{"wlan0", "wlp3s0 wlan1", "wlan1"},
		{"WLAN0", "wlp3s0 wlan0", "wlan0"},
		{"raido0", "wlp3s0 radio0", "radio0"},
		{"eth0", "wlp3s0 enp2s0 docker0", "enp2s0"},
		{"wlan0", "wlp3s0 wlp4s0", ""},
		{"wlan0 wlan1", "wlan0 eth0", ""},
		{"usb0", "wlan0 eth0", ""},
	} {
		var all []rtnl.Link
		for i, name := range strings.Fields(c.present) {
			all = append(all, rtnl.Link{Index: i, Name: name, Ethernet: true})
		}
		if got := Select(strings.Fields(c.patterns), all).Misses[0].likely(firstIsRadio{}); got != c.want {
			t.Errorf("%s among %s suggests %q; want %q", c.patterns, c.present, got, c.want)
		}
	}
}
