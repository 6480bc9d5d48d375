package kernel

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
)

// markedRule adds a rule for one byte of the mark, as Tailscale's are. Table 0 is "unreachable".
func (s *station) markedRule(family rtnl.Family, priority int, mark uint32, table int) {
	rule := netlink.NewRule()
	rule.Family, rule.Priority, rule.Mark, rule.Mask, rule.Table = int(family), priority, mark, new(uint32(0xff0000)), table
	if table == 0 {
		rule.Type = unix.FR_ACT_UNREACHABLE
	}
	rig.Must(s.t, s.Handle.RuleAdd(rule))
}

func TestOtherProgramsRulesGetTheMeshDefaultInPlaceOfMains(t *testing.T) {
	const tailscale, mainThenVPN, killSwitch, vpnTable = 0x80000, 0x10000, 0x20000, 52
	for family, c := range map[rtnl.Family]struct{ everywhere, own, near, far string }{
		rtnl.IPv4: {"0.0.0.0/0", "192.0.2.2/24", "192.0.2.1", "203.0.113.1"},
		rtnl.IPv6: {"::/0", "2001:db8::2/64", "2001:db8::1", "2001:db8:9::1"},
	} {
		t.Run(family.String(), func(t *testing.T) {
			s := newStation(t, rig.Enter(t), 1)
			wan, _ := s.Join("wan", rig.New(t), "lan")
			vpn, _ := s.Join("vpn", rig.New(t), "vpn")
			s.Address(wan, c.own)
			local := s.Route(c.everywhere, wan, c.near)
			rig.Must(t, s.Handle.RouteAdd(&netlink.Route{Dst: local.Dst, LinkIndex: vpn.Index, Table: vpnTable}))
			s.markedRule(family, 100, mainThenVPN, unix.RT_TABLE_MAIN)
			s.markedRule(family, 101, mainThenVPN, vpnTable)
			s.markedRule(family, 200, killSwitch, 0)
			s.markedRule(family, 5210, tailscale, unix.RT_TABLE_MAIN)
			s.markedRule(family, 5230, tailscale, unix.RT_TABLE_DEFAULT)
			s.markedRule(family, 5250, tailscale, 0)
			s.open()
			before := s.snapshot()
			expect := func(dst string, exits map[uint32]string) {
				t.Helper()
				_, err := s.host.Repair()
				if again, errAgain := s.host.Repair(); len(again) > 0 || errors.Join(err, errAgain) != nil {
					t.Fatalf("repaired %q again, after %v, %v", again, err, errAgain)
				}
				for mark, exit := range exits {
					s.expectMarkedExit(dst, mark|1, exit)
				}
			}
			rig.Must(t, s.host.SetTunPrefixes([]netip.Prefix{cidr(c.everywhere)}))
			expect(c.far, map[uint32]string{tailscale: "wan", mainThenVPN: "wan", killSwitch: "nowhere"})

			rig.Must(t, s.host.PreferMeshDefault(family, true))
			expect(c.far, map[uint32]string{tailscale: "mesh0", mainThenVPN: "mesh0", killSwitch: "nowhere"})
			expect(c.near, map[uint32]string{tailscale: "wan"})

			rig.Must(t, s.Handle.RouteDel(local))
			expect(c.far, map[uint32]string{tailscale: "mesh0", mainThenVPN: "vpn", killSwitch: "nowhere"})

			rig.Must(t, errors.Join(s.host.SetTunPrefixes(nil), s.host.PreferMeshDefault(family, false), s.Handle.RouteAdd(local)))
			s.expectUnchanged(before)
		})
	}
}
