package rtnl_test

import (
	"errors"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rig"
)

func TestAnHTBShapesToTheSumOfItsTopClassesOnceItHasADefault(t *testing.T) {
	n := rig.Enter(t)
	link, _ := n.Join("a", rig.New(t), "b")
	root := netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: link.Index, Parent: netlink.HANDLE_ROOT, Handle: netlink.MakeHandle(1, 0)})
	root.Defcls = 3
	err := n.Handle.QdiscAdd(root)
	if errors.Is(err, unix.ENOENT) {
		t.Skip("the kernel has no htb")
	}
	rig.Must(t, err)
	for _, step := range []struct {
		parent, class uint16
		rate          uint64
		want          float64
	}{{0, 1, 4e6, 0}, {0, 2, 2e6, 0}, {1, 3, 1e6, 6e6}} {
		attrs := netlink.ClassAttrs{LinkIndex: link.Index, Parent: netlink.MakeHandle(1, step.parent), Handle: netlink.MakeHandle(1, step.class)}
		rig.Must(t, n.Handle.ClassAdd(netlink.NewHtbClass(attrs, netlink.HtbClassAttrs{Rate: step.rate})))
		if q, err := n.QueueDrops(link.Index); err != nil || q.Shaped != step.want {
			t.Errorf("with class %d: %+v, %v; want %v bit/s", step.class, q, err, step.want)
		}
	}
}
