// Package rig builds the small networks in which the kernel packages are tested.
package rig

import (
	"net"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/lab/need"
	"meshd/internal/lab/netns"
)

// Patience bounds every wait for something that should happen.
const Patience = 10 * time.Second

// Node is a network namespace that lasts as long as a test.
type Node struct {
	*rtnl.Conn
	t  *testing.T
	ns *netns.NS
}

// New makes a Node.
func New(t *testing.T) *Node {
	t.Helper()
	need.Namespaces(t)
	ns, err := netns.New()
	Must(t, err)
	t.Cleanup(func() { _ = ns.Close() })
	n := &Node{t: t, ns: ns}
	n.Do(func() { n.Conn, err = rtnl.Dial() })
	Must(t, err)
	t.Cleanup(n.Close)
	return n
}

// Enter makes a Node and moves the test's goroutine into it for good, so that
// nothing it does can reach the machine's own network. The thread ends with the
// test, and may be given other mounts or fewer capabilities.
func Enter(t *testing.T) *Node {
	t.Helper()
	n := New(t)
	runtime.LockOSThread()
	Must(t, unix.Setns(n.ns.Fd(), unix.CLONE_NEWNET))
	return n
}

// Do runs f inside the Node.
func (n *Node) Do(f func()) {
	n.t.Helper()
	Must(n.t, n.ns.Do(func() error { f(); return nil }))
}

// Join links two Nodes by a veth pair, and returns both ends once they work.
func (n *Node) Join(name string, peer *Node, peerName string) (near, far rtnl.Link) {
	n.t.Helper()
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName, veth.PeerNamespace = name, peerName, netlink.NsFd(peer.ns.Fd())
	Must(n.t, n.Handle.LinkAdd(veth))
	near, far = n.Named(name), peer.Named(peerName)
	n.SetUp(near, true)
	peer.SetUp(far, true)
	n.AwaitRunning(near)
	peer.AwaitRunning(far)
	return n.Named(name), peer.Named(peerName)
}

// Named returns an interface that must exist.
func (n *Node) Named(name string) rtnl.Link {
	n.t.Helper()
	link, err := n.LinkNamed(name)
	Must(n.t, err)
	return link
}

// SetUp brings an interface up or down.
func (n *Node) SetUp(link rtnl.Link, up bool) {
	n.t.Helper()
	if up {
		Must(n.t, n.Handle.LinkSetUp(rtnl.Device(link.Index)))
	} else {
		Must(n.t, n.Handle.LinkSetDown(rtnl.Device(link.Index)))
	}
}

// AwaitRunning waits until the kernel has acted on an interface's carrier.
func (n *Node) AwaitRunning(link rtnl.Link) {
	n.t.Helper()
	Eventually(n.t, link.Name+" runs", func() bool {
		found, err := n.Handle.LinkByIndex(link.Index)
		return err == nil && found.Attrs().OperState == netlink.OperUp
	})
}

// Address gives an interface addresses, such as "192.0.2.1/24", and waits until they are local.
func (n *Node) Address(link rtnl.Link, prefixes ...string) {
	n.t.Helper()
	for _, prefix := range prefixes {
		addr, err := netlink.ParseAddr(prefix)
		Must(n.t, err)
		addr.Flags = unix.IFA_F_NODAD
		Must(n.t, n.Handle.AddrAdd(rtnl.Device(link.Index), addr))
		n.AwaitLocal(netip.MustParsePrefix(prefix).Addr())
	}
}

// AwaitLocal waits for the local route, which IPv6 adds a moment after the address.
func (n *Node) AwaitLocal(addr netip.Addr) {
	n.t.Helper()
	Eventually(n.t, addr.String()+" is local", func() bool {
		routes, err := n.Handle.RouteGet(addr.AsSlice())
		return err == nil && routes[0].Type == unix.RTN_LOCAL
	})
}

// Route adds a route to the main table. The gateway may be empty.
func (n *Node) Route(dst string, link rtnl.Link, gateway string) *netlink.Route {
	n.t.Helper()
	_, network, err := net.ParseCIDR(dst)
	Must(n.t, err)
	route := &netlink.Route{Dst: network, LinkIndex: link.Index, Gw: net.ParseIP(gateway)}
	Must(n.t, n.Handle.RouteAdd(route))
	return route
}

// Must ends the test on an error.
func Must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits for a condition, and ends the test if it does not come true.
func Eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !condition(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
