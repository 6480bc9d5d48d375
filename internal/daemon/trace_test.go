package daemon

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

// knownNodes is a node that knows others by name.
type knownNodes struct {
	traceNode
	byName map[string][]netip.Addr
}

func (n knownNodes) Find(text string) []netip.Addr { return n.byName[text] }
func (knownNodes) Addresses() []netip.Addr         { return []netip.Addr{netip.MustParseAddr("10.77.0.1")} }

func TestATraceTargetIsResolved(t *testing.T) {
	barn := netip.MustParseAddr("10.77.0.2")
	node := knownNodes{byName: map[string][]netip.Addr{"barn": {barn}, "pi": {barn, barn.Next()}}}
	for target, want := range map[string]string{
		"::ffff:10.77.0.9": "10.77.0.9", "Barn": "10.77.0.2", "home": "10.77.0.1", "pi": "2 known nodes", "shed": "no known node",
	} {
		if got := fmt.Sprint(resolve(node, "home", target)); !strings.Contains(got, want) {
			t.Errorf("%s gave %s, want %s", target, got, want)
		}
	}
}
