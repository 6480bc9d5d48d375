package kernel

import (
	"net"
	"slices"
	"testing"

	"meshd/internal/kernel/internal/rig"
)

func TestMulticastGoesToTheMeshOnlyIfItHasNoOtherWay(t *testing.T) {
	s := newStation(t, rig.Enter(t), 1)
	radio, _ := s.Join("radio", rig.New(t), "radio")
	s.open(radio)
	expect := func(exit4, exit6 string) {
		t.Helper()
		_, err := s.host.Repair()
		rig.Must(t, err)
		s.expectExit("239.2.3.1", exit4)
		s.expectExit("ff05::4242", exit6)
	}
	expect("mesh0", "mesh0")

	lan, _ := s.Join("lan", rig.New(t), "lan") // younger than mesh0, so the kernel alone would prefer that
	s.Address(lan, "192.0.2.2/24", "2001:db8::2/64")
	s.Route("0.0.0.0/0", lan, "192.0.2.1")
	s.SetUp(radio, false)
	expect("lan", "lan")

	s.SetUp(lan, false)
	expect("mesh0", "mesh0")
}

func TestGroupsAreThoseJoinedOnTheMesh(t *testing.T) {
	s := newStation(t, rig.Enter(t), 1)
	s.Join("lan", rig.New(t), "lan")
	s.open()
	for group, name := range map[string]string{"239.2.3.1": "mesh0", "ff05::4242": "mesh0", "239.9.9.9": "lan", "ff05::99": "lan"} {
		iface, err := net.InterfaceByName(name)
		rig.Must(t, err)
		conn, err := net.ListenMulticastUDP("udp", iface, &net.UDPAddr{IP: net.ParseIP(group)})
		rig.Must(t, err)
		groups, err := s.host.Groups()
		if rig.Must(t, err); slices.Contains(groups, address(group)) != (name == "mesh0") {
			t.Errorf("with %s joined on %s, the groups are %v", group, name, groups)
		}
		rig.Must(t, conn.Close())
	}
}
