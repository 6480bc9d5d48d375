package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

var everywhere6 = netip.MustParsePrefix("::/0")

// internet is a node at home, a router with NAT, and a node with public addresses.
type internet struct {
	*lab.Lab
	t         *testing.T
	home, hub *lab.Node
	router    *lab.Host
	lan, wan  *lab.Wire // the router is at the A end of both
}

func joinThroughNAT(t *testing.T, l *lab.Lab, home, hub int) internet {
	router, err := l.AddHost("router")
	must(t, err)
	i := internet{Lab: l, t: t, home: l.Node(home), hub: l.Node(hub), router: router}
	i.lan, err = l.Wire(router, i.home, netip.MustParsePrefix("192.168.1.0/24"), netip.MustParsePrefix("2001:db8:1::/64"))
	must(t, err)
	i.wan, err = l.Wire(router, i.hub, netip.MustParsePrefix("203.0.113.0/29"), netip.MustParsePrefix("2001:db8:2::/64"))
	must(t, err)
	must(t, i.lan.B.Route(everywhere, everywhere6))
	must(t, i.wan.A.Route(everywhere, everywhere6))
	must(t, i.wan.A.Masquerade())
	must(t, router.SetSysctl("net.ipv4.ip_forward", "1"))
	must(t, router.SetSysctl("net.ipv6.conf.all.forwarding", "1"))
	return i
}

// twoSites has nodes whose radios are never used.
func twoSites(t *testing.T) internet {
	t.Parallel()
	return joinThroughNAT(t, labtest.New(t, lab.Config{Links: lab.Line(2)}), 0, 1)
}

func peerAt(addr netip.Addr) string {
	return fmt.Sprintf("peers = [%q]\n", netip.AddrPortFrom(addr, 7447))
}

const listens = "listen = \":7447\"\n"

// run starts a daemon with no interface.
func (i internet) run(node *lab.Node, config string) { i.runBinary(node, labtest.Meshd(i.t), config) }

func (i internet) runBinary(node *lab.Node, binary, config string) {
	daemon, err := node.StartDaemon(lab.DaemonOptions{Binary: binary, Numbered: true, Config: config, Interfaces: []string{}})
	must(i.t, err)
	must(i.t, daemon.AwaitReady(i.t.Context()))
}

func (i internet) reload(node *lab.Node, config string) {
	must(i.t, os.WriteFile(node.ConfigFile(), []byte(config), 0o600))
	must(i.t, node.Daemon.Signal(syscall.SIGHUP))
}

// awaitSaid waits until the node's status and neighbours have a text, however it is wrapped.
func (i internet) awaitSaid(node *lab.Node, text string) {
	i.t.Helper()
	labtest.Await(i.t, patience, fmt.Sprintf("%s to say %q", node.Name, text), func() bool {
		s := look(i.t, node)
		return strings.Contains(strings.Join(strings.Fields(s.StatusText()+s.NeighborsText()), " "), text)
	})
}

func changeLink(t *testing.T, host *lab.Host, name string, change func(netlink.Link) error) {
	must(t, host.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return change(link)
	}))
}

// leadsIntoMesh reports whether ordinary packets from a host to addr would go to mesh0.
func leadsIntoMesh(t *testing.T, inHost func(func() error) error, addr netip.Addr) (leads bool) {
	must(t, inHost(func() error {
		routes, err := netlink.RouteGet(addr.AsSlice())
		if err != nil {
			return err
		}
		tun, err := netlink.LinkByName(rtnl.DefaultTunName)
		leads = err == nil && routes[0].LinkIndex == tun.Attrs().Index
		return err
	}))
	return leads
}

// withHosts returns a meshd that sees a hosts file of its own, and no name server.
func withHosts(t *testing.T, hosts string) string {
	need.Program(t, "unshare")
	dir := t.TempDir()
	script := fmt.Sprintf(`#!/bin/sh
exec unshare --mount sh -ec 'mount --bind %[1]s/hosts /etc/hosts; mount --bind /dev/null /etc/resolv.conf; exec "$0" "$@"' %[2]s "$@"
`, dir, labtest.Meshd(t))
	must(t, os.WriteFile(filepath.Join(dir, "hosts"), []byte(hosts), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "meshd"), []byte(script), 0o700))
	return filepath.Join(dir, "meshd")
}
