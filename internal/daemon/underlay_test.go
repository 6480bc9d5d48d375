package daemon

import (
	"net"
	"testing"

	"github.com/vishvananda/netlink"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

func TestATunnelIsKeptOutOfTheMeshForAsLongAsItExists(t *testing.T) {
	node, remote := newLine(t, 2).Node(0), net.IP{203, 0, 113, 1}
	start(t, node, lab.DaemonOptions{Interfaces: []string{"radio0", "vx*"}, Set: []string{"accept=0.0.0.0/0"}})
	awaitRouted := func(want bool) {
		t.Helper()
		labtest.Await(t, patience, "the route to the tunnel's remote to change", func() bool {
			err := node.Do(func() error { _, err := netlink.RouteGet(remote); return err })
			return (err == nil) == want // the mesh is the only way out
		})
	}
	awaitRouted(true)
	must(t, node.Do(func() error {
		return netlink.LinkAdd(&netlink.Vxlan{LinkAttrs: netlink.LinkAttrs{Name: "vx0"}, VxlanId: 1, Group: remote})
	}))
	awaitRouted(false)
	change(t, node, "vx0", netlink.LinkDel)
	awaitRouted(true)
}
