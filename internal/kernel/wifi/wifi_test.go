package wifi_test

import (
	"errors"
	"math"
	"net"
	"slices"
	"testing"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi"
	"meshd/internal/kernel/wifi/nl80211"
	"meshd/internal/lab/guest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestLoopbackIsNotWiFi(t *testing.T) {
	client, err := wifi.Open()
	must(t, err)
	defer client.Close()
	for _, index := range []int{1, math.MaxInt32} {
		if _, err := client.Lookup(index); !errors.Is(err, wifi.ErrNotWiFi) {
			t.Errorf("interface %d: got %v, want ErrNotWiFi", index, err)
		}
	}
}

func TestMonitorNames(t *testing.T) {
	for _, index := range []int{1, 26, math.MaxInt32} {
		if name := wifi.MonitorName(index); len(name) >= unix.IFNAMSIZ || !wifi.IsMonitorName(name) {
			t.Errorf("interface %d gets the monitor %q", index, name)
		}
	}
	for _, name := range []string{"", "mon0", "3", "meshd-m", "meshd-mon", "meshd-m03", "meshd-m-1", "meshd-mA"} {
		if wifi.IsMonitorName(name) {
			t.Errorf("%q is taken for one of ours", name)
		}
	}
}

func TestSimulatedRadios(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		for _, mode := range []guest.Mode{guest.AdHoc, guest.Mesh} {
			t.Run(string(mode), func(t *testing.T) {
				c := newChain(t, mode)
				t.Run("monitors", c.testMonitors)
				t.Run("overhearing", c.testOverhearing)
				t.Run("transmit status", c.testTransmitStatus)
				t.Run("power", c.testPower)
			})
		}
		t.Run("mesh settings", testMeshParams)
	})
}

// A node is a radio as meshd would hold it.
type node struct {
	*guest.Radio
	client *wifi.Client
	ifi    wifi.Interface
}

func newNode(t *testing.T, radio *guest.Radio) node {
	t.Helper()
	n := node{Radio: radio}
	must(t, radio.NS.Do(func() (err error) {
		n.client, err = wifi.Open()
		return err
	}))
	t.Cleanup(func() { n.client.Close() })
	var err error
	n.ifi, err = n.client.Lookup(radio.Index)
	must(t, err)
	return n
}

// command does what an operator would do with iw.
func (n node) command(t *testing.T, command uint8, more ...nl80211.Attributes) {
	t.Helper()
	must(t, n.NS.Do(func() error {
		conn, err := nl80211.Dial()
		if err != nil {
			return err
		}
		defer conn.Close()
		if command == unix.NL80211_CMD_NEW_INTERFACE {
			_, err := conn.Get(command, nl80211.On(n.Index, more...))
			return err
		}
		return conn.Set(command, nl80211.On(n.Index, more...))
	}))
}

func (n node) wantLinks(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	must(t, n.NS.Do(func() error {
		links, err := net.Interfaces()
		for _, link := range links {
			got = append(got, link.Name)
		}
		return err
	}))
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("the interfaces are %v, want %v", got, want)
	}
}

func (c chain) testMonitors(t *testing.T) {
	n := c.last
	if abilities, err := n.client.Abilities(n.ifi); !abilities.Has(wifi.ModeMonitor) || err != nil {
		t.Errorf("Abilities: got %+v, %v", abilities, err)
	}
	n.command(t, unix.NL80211_CMD_NEW_INTERFACE, func(e *netlink.AttributeEncoder) {
		e.String(unix.NL80211_ATTR_IFNAME, "mon0")
		e.Uint32(unix.NL80211_ATTR_IFTYPE, unix.NL80211_IFTYPE_MONITOR)
	})
	monitor, err := n.client.AddMonitor(n.ifi)
	must(t, err)
	if monitor.Mode != wifi.ModeMonitor || monitor.Phy != n.ifi.Phy {
		t.Errorf("the monitor of %+v is %+v", n.ifi, monitor)
	}
	if _, err := n.client.AddMonitor(n.ifi); !errors.Is(err, unix.EEXIST) {
		t.Errorf("a second monitor: got %v, want EEXIST", err)
	}
	if n.client.RemoveMonitor(n.ifi) == nil {
		t.Error("RemoveMonitor accepted the radio's own interface")
	}
	n.wantLinks(t, "lo", guest.RadioName, "mon0", monitor.Name)

	// The first run is killed, and the second cleans up.
	must(t, n.client.Close())
	n = newNode(t, n.Radio)
	if swept, err := n.client.Sweep(); err != nil || !slices.Equal(swept, []string{monitor.Name}) {
		t.Errorf("Sweep: got %v, %v", swept, err)
	}
	n.wantLinks(t, "lo", guest.RadioName, "mon0")

	monitor, err = n.client.AddMonitor(n.ifi)
	must(t, err)
	must(t, n.client.RemoveMonitor(monitor))
	must(t, n.client.RemoveMonitor(monitor))
	n.wantLinks(t, "lo", guest.RadioName, "mon0")
	if _, err := n.client.Lookup(1); !errors.Is(err, wifi.ErrNotWiFi) {
		t.Errorf("loopback: got %v, want ErrNotWiFi", err)
	}
}

func testMeshParams(t *testing.T) {
	n := newNode(t, guest.NewAir(t, guest.Mesh, 1).Radios[0])
	want := func(want wifi.MeshParams) {
		t.Helper()
		if got, err := n.client.MeshParams(n.ifi); got != want || err != nil {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
	want(wifi.MeshParams{Forwarding: true})
	undo, err := n.client.SetSingleHop(n.ifi)
	must(t, err)
	want(wifi.MeshParams{NoLearn: true})
	must(t, undo())
	want(wifi.MeshParams{Forwarding: true})

	n.command(t, unix.NL80211_CMD_LEAVE_MESH)
	must(t, undo())
	if _, err := n.client.SetSingleHop(n.ifi); !errors.Is(err, wifi.ErrNotJoined) {
		t.Errorf("after leaving: got %v, want ErrNotJoined", err)
	}

	n.command(t, unix.NL80211_CMD_DEL_INTERFACE)
	must(t, undo())
}
