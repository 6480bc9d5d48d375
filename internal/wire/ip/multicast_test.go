package ip

import (
	"net/netip"
	"strings"
	"testing"
)

func TestOnlyTheGroupsOfProgramsAreCarried(t *testing.T) {
	for want, groups := range map[bool]string{
		true:  "239.2.3.1 224.0.0.251 232.1.1.1 ff02::fb ff02::1:3 ff05::c ff0e::1 ff12::1234",
		false: "224.0.0.1 224.0.0.2 224.0.0.22 ff01::5 ff00::5 ff02::1 ff02::2 ff05::2 ff02::16 ff02::1:ff12:3456 ::ffff:239.2.3.1 10.77.0.1 255.255.255.255",
	} {
		for text := range strings.FieldsSeq(groups) {
			if ProgramGroup(netip.MustParseAddr(text)) != want {
				t.Errorf("%s: want %v", text, want)
			}
		}
	}
}

func TestWhatKernelsSayOnALinkIsToldFromData(t *testing.T) {
	v4, v6 := netip.MustParseAddr("239.2.3.1"), netip.MustParseAddr("ff05::c")
	routerAlert := []byte{byte(ICMP6), 0, 5, 2, 0, 0, 1, 0}
	for name, c := range map[string]struct {
		packet           []byte
		manages, reports bool
	}{
		"IGMP":                   {Build(v4, v4, igmp, []byte{0x16, 0}), true, true},
		"an MLDv1 report":        {Build(v6, v6, 0, append(routerAlert, 131, 0)), true, true},
		"an MLDv2 report":        {Build(v6, v6, 0, append(routerAlert, 143, 0)), true, true},
		"a router advertisement": {Build(v6, v6, ICMP6, []byte{134, 0}), true, false},
		"empty ICMP":             {Build(v6, v6, ICMP6, nil), true, false},
		"a ping":                 {Build(v4, v4, ICMP, []byte{8, 0}), false, false},
		"an IPv6 ping":           {Build(v6, v6, ICMP6, []byte{128, 0}), false, false},
		"UDP":                    {Build(v6, v6, UDP, []byte{143, 0}), false, false},
	} {
		if p, _ := Parse(c.packet); p.ManagesLink() != c.manages || ReportsMembership(c.packet) != c.reports {
			t.Errorf("%s: manages %v, reports %v", name, p.ManagesLink(), ReportsMembership(c.packet))
		}
	}
}
