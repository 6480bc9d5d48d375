package rtnl_test

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/lab/need"
	"meshd/internal/wire"
)

func TestMain(m *testing.M) { need.Main(m) }

func TestLinksMatchNamesAndGlobs(t *testing.T) {
	n := rig.Enter(t)
	n.Join("wlan0", n, "wlan1")
	n.Join("eth0", n, "mesh0")
	tun := &netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: "meshd0"}, Mode: netlink.TUNTAP_MODE_TUN}
	rig.Must(t, errors.Join(n.Handle.LinkAdd(tun), n.Handle.LinkSetAlias(tun, string(rtnl.MainTun))))
	n.SetUp(n.Named("wlan1"), false)
	for _, c := range []struct{ patterns, want []string }{
		{[]string{"*"}, []string{"eth0", "mesh0", "wlan0", "wlan1"}},
		{[]string{"wlan?", "wlan0"}, []string{"wlan0", "wlan1"}},
		{[]string{"lo", "meshd0", "eth"}, nil},
	} {
		links, err := n.Links(c.patterns)
		var names []string
		for _, link := range links {
			names = append(names, link.Name)
		}
		if slices.Sort(names); err != nil || !slices.Equal(names, c.want) {
			t.Errorf("%q matches %q, %v; want %q", c.patterns, names, err, c.want)
		}
	}
	if l := n.Named("wlan0"); !l.Up || l.Carrier || !l.Ethernet || l.MTU != 1500 || l.MAC == (wire.MAC{}) {
		t.Errorf("a link whose peer is down reads %+v", l)
	}
	if _, err := n.Links([]string{"wlan["}); err == nil {
		t.Error("a malformed glob was accepted")
	}
	if _, err := n.QueueDrops(999); !errors.Is(err, rtnl.ErrNoLink) {
		t.Errorf("a missing interface gives %v", err)
	}
}

func TestQueueDropsSeesCongestion(t *testing.T) {
	n := rig.Enter(t)
	link, peer := n.Join("a", rig.New(t), "b")
	n.Address(link, "192.0.2.1/24")
	rig.Must(t, n.ReplaceNeighbour(rtnl.Neighbour{Ifindex: link.Index, Addr: netip.MustParseAddr("192.0.2.2"), MAC: peer.MAC}))
	rig.Must(t, n.Handle.QdiscAdd(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Index, Parent: netlink.HANDLE_ROOT},
		Rate:       1000, Limit: 5000, Buffer: netlink.Xmittime(1000, 2000),
	}))
	socket, err := net.ListenUDP("udp4", nil)
	rig.Must(t, err)
	defer socket.Close()
	for range 30 {
		_, _ = socket.WriteToUDPAddrPort(make([]byte, 1000), netip.MustParseAddrPort("192.0.2.2:9"))
	}
	if q, err := n.QueueDrops(link.Index); err != nil || q.Dropped < 15 || q.Dropped > 35 || q.Backlog == 0 || q.BacklogBytes < 1000 {
		t.Errorf("after 30 packets into room for five: %+v, %v", q, err)
	}
	if q, _ := n.QueueDrops(link.Index); q.Shaped != 8000 {
		t.Errorf("a shaper of 8,000 bit/s is read as %v", q.Shaped)
	}
}

func TestWatcherSurvivesAnOverflow(t *testing.T) {
	n := rig.Enter(t)
	lo := n.Named("lo")
	w, err := n.Watch()
	rig.Must(t, err)
	defer w.Close()
	for i := range 2000 {
		n.Route(netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}), 32).String(), lo, "")
	}
	readable := func() bool {
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(w.FD()), Events: unix.POLLIN}}, 0)
		return ready > 0
	}
	if !readable() || !w.Changed() {
		t.Fatal("a storm of changes went unnoticed")
	}
	rig.Eventually(t, "the watcher is quiet", func() bool { return !w.Changed() && !readable() })
	n.Route("192.0.2.0/24", lo, "")
	if !w.Changed() {
		t.Error("the change after the storm went unnoticed")
	}
}
