package daemon

import (
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"meshd/internal/control"
	"meshd/internal/kernel/wifi"
	"meshd/internal/lab/guest"
)

// wifiNode is a daemon beside a simulated radio.
type wifiNode struct {
	*guest.Radio
	t      *testing.T
	dir    string
	addr   netip.Addr
	client *wifi.Client
	cmd    *exec.Cmd
}

func newWifiNode(t *testing.T, radio *guest.Radio, number byte) *wifiNode {
	n := &wifiNode{Radio: radio, t: t, dir: t.TempDir(), addr: netip.AddrFrom4([4]byte{10, 77, 0, number})}
	must(t, radio.NS.Do(func() (err error) {
		n.client, err = wifi.Open()
		return err
	}))
	t.Cleanup(func() { n.client.Close() })
	n.configure("")
	n.start()
	return n
}

func (n *wifiNode) path(name string) string { return filepath.Join(n.dir, name) }

func (n *wifiNode) configure(text string) {
	must(n.t, os.WriteFile(n.path("config"), []byte(text), 0o600))
}

func (n *wifiNode) start() {
	// The pattern matches the monitor too.
	n.cmd = exec.Command("meshd", "run", "--config", n.path("config"), "--state-dir", n.dir, "--socket", n.path("socket"), "--address", n.addr.String(), "*")
	n.cmd.Stderr = n.t.Output()
	n.Start(n.t, n.cmd)
}

func (n *wifiNode) await(what string, holds func(control.Snapshot) bool) {
	n.t.Helper()
	guest.Await(n.t, what, func() bool {
		snapshot, err := control.Fetch(n.t.Context(), n.path("socket"))
		return err == nil && holds(snapshot)
	})
}

func (n *wifiNode) monitor() (link netlink.Link) {
	_ = n.NS.Do(func() (err error) {
		link, err = netlink.LinkByName(wifi.MonitorName(n.Index))
		return err
	})
	return link
}

func (n *wifiNode) meshParams() wifi.MeshParams {
	params, err := n.client.MeshParams(wifi.Interface{Index: n.Index})
	must(n.t, err)
	return params
}

func (n *wifiNode) send(to netip.Addr) {
	must(n.t, n.NS.Do(func() error {
		fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_DGRAM, 0)
		if err != nil {
			return err
		}
		defer syscall.Close(fd)
		return syscall.Sendto(fd, []byte("hello"), 0, &syscall.SockaddrInet4{Addr: to.As4(), Port: 9})
	}))
}

func TestAWiFiRadioIsMonitoredAndGivenBack(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		air := guest.NewAir(t, guest.Mesh, 3)
		air.Chain(t, 0, 1, 2)
		first, relay, last := newWifiNode(t, air.Radios[0], 1), newWifiNode(t, air.Radios[1], 2), newWifiNode(t, air.Radios[2], 3)
		relay.await("both neighbours", func(s control.Snapshot) bool { return s.Status.Neighbors == 2 })
		first.await("the relay to be overheard", func(s control.Snapshot) bool {
			first.send(last.addr)
			i := slices.IndexFunc(s.Neighbors, func(n control.Neighbor) bool { return n.MAC == relay.MAC })
			return i >= 0 && s.Neighbors[i].Overhearing && s.Neighbors[i].Data.Forwarded > 0 && s.Neighbors[i].SignalDBm < 0 &&
				len(s.Status.Interfaces) == 1 && s.Status.Interfaces[0].Monitor != "" && len(s.Status.Warnings) == 0
		})
		if params := relay.meshParams(); params != wifi.SingleHop {
			t.Errorf("802.11s has %+v", params)
		}

		deleted := first.monitor().Attrs().Index
		must(t, first.client.RemoveMonitor(wifi.Interface{Index: deleted, Name: wifi.MonitorName(first.Index), Mode: wifi.ModeMonitor}))
		guest.Await(t, "a new monitor", func() bool { return first.monitor() != nil })
		first.configure("monitor = false")
		must(t, first.cmd.Process.Signal(syscall.SIGHUP))
		guest.Await(t, "the reload to remove the monitor", func() bool { return first.monitor() == nil })

		must(t, relay.cmd.Process.Signal(syscall.SIGTERM))
		must(t, relay.cmd.Wait())
		if params := relay.meshParams(); !params.Forwarding || params.NoLearn || relay.monitor() != nil {
			t.Errorf("after the exit 802.11s has %+v, and the monitor is %v", params, relay.monitor())
		}

		must(t, last.cmd.Process.Kill())
		_ = last.cmd.Wait() // it reports the kill
		last.start()
		last.await("a monitor in place of the killed run's", func(s control.Snapshot) bool {
			return len(s.Status.Interfaces) == 1 && s.Status.Interfaces[0].Monitor != ""
		})
		must(t, last.NS.Do(func() error {
			return netlink.LinkSetDown(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: last.Index}})
		}))
		guest.Await(t, "the monitor to go with its parent", func() bool { return last.monitor() == nil })
	}, "meshd/cmd/meshd")
}
