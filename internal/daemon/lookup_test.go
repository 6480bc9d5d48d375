package daemon

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

func TestANodeIsFoundByAnyFormOfItsName(t *testing.T) {
	names := []wire.Name{"home", "Barn", "Mill.example.org", "pi.one", "pi.one"}
	w := sim.New(len(names), sim.Config{Seed: 1, Settings: func(node int, s *proto.Settings) { s.Name = names[node] }})
	w.Link(0, 1, 2, 3, 4)
	w.Run(20 * time.Second)
	node := w.Hosts[0].Node
	barn, _ := node.Holding(w.Hosts[1].IPv6())
	for target, want := range map[string]int{
		"home": 0, "barn": 1, "BARN": 1, "barn.local": 1, "Barn.Local.": 1, "bArn.MESH.internal": 1, barn.Alias + ".local": 1,
		barn.ID.String(): 1, strings.ToUpper(barn.ID.String()[:6]): 1, barn.Addresses[0].String(): 1, "mill": 2, "mill.EXAMPLE.org": 2,
	} {
		if got, err := lookUp(node, target); err != nil || len(got.Addresses) != 2 || got.Addresses[1] != w.Hosts[want].IPv6() {
			t.Errorf("%s gave %+v, %v; want node %d", target, got, err, want)
		}
	}
	for target, want := range map[string]string{
		"pi.one": "2 known nodes", "shed": "no known node", ".local": "no known node", "barn.example": "no known node",
		"barn.local.local": "no known node", "\x1b[2J%s": "no known node", "10.77.9.9": "no known node has the address",
	} {
		if _, err := lookUp(node, target); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q gave %v, want %s", target, err, want)
		}
	}
	if got, _ := resolve(node, "::ffff:10.77.0.9"); got != netip.MustParseAddr("10.77.0.9") {
		t.Errorf("a mapped address gave %v", got)
	}
}
