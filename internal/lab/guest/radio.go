package guest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"testing"

	"github.com/mdlayher/netlink"
	"github.com/mdlayher/wifi"
	rtnetlink "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
	"meshd/internal/lab/netns"
	"meshd/internal/wire"
)

// Mode is the kind of network that radios join.
type Mode string

// The modes. An 802.11s mesh keeps the kernel's defaults, so it forwards by
// itself until someone turns that off.
const (
	AdHoc Mode = "ad-hoc"
	Mesh  Mode = "802.11s"
	// Blocked radios join nothing. They are as on a new Raspberry Pi: down, in managed mode, saving power and blocked by rfkill.
	Blocked Mode = "blocked"
)

// RadioName is what each radio's interface is called in its namespace.
const RadioName = "radio0"

const (
	networkName = "meshd"
	frequency   = 2412 // MHz
	// beaconInterval, in units of 1024 µs, is how soon radios meet. The default
	// for 802.11s is ten times as long.
	beaconInterval = 100
)

// Radio is a simulated radio in a network namespace of its own. Unless it is Blocked,
// its interface is up, and has no address but IPv6's link-local one.
type Radio struct {
	NS    *netns.NS
	MAC   wire.MAC
	Index int

	mode   Mode
	phy    int
	groups uint64
	conn   *nl80211.Conn
}

// newRadio takes over one of hwsim's interfaces from the namespace of home.
func newRadio(t *testing.T, home *nl80211.Conn, ifi *wifi.Interface, mode Mode) *Radio {
	t.Helper()
	ns, err := netns.New()
	must(t, err)
	t.Cleanup(func() { ns.Close() })
	r := &Radio{NS: ns, MAC: wire.MAC(ifi.HardwareAddr), mode: mode}
	must(t, ns.Do(func() (err error) {
		r.conn, err = nl80211.Dial()
		return err
	}))
	t.Cleanup(func() { r.conn.Close() })
	r.adopt(t, home, ifi)
	if mode == Blocked {
		must(t, r.conn.Set(unix.NL80211_CMD_SET_POWER_SAVE, nl80211.On(r.Index, func(e *netlink.AttributeEncoder) {
			e.Uint32(unix.NL80211_ATTR_PS_STATE, unix.NL80211_PS_ENABLED)
		})))
		r.Block(t)
	} else if err := r.join(); err != nil {
		t.Fatalf("join %v to an %s network: %v", r.MAC, mode, err)
	}
	return r
}

// adopt moves an interface into the radio's namespace, where it appears under its final name.
func (r *Radio) adopt(t *testing.T, home *nl80211.Conn, ifi *wifi.Interface) {
	t.Helper()
	r.phy = ifi.PHY
	must(t, r.setGroups(r.groups))
	must(t, rtnetlink.LinkSetName(&rtnetlink.Device{LinkAttrs: rtnetlink.LinkAttrs{Index: ifi.Index}}, RadioName))
	must(t, home.Set(unix.NL80211_CMD_SET_WIPHY_NETNS, nl80211.On(ifi.Index, func(e *netlink.AttributeEncoder) {
		e.Uint32(unix.NL80211_ATTR_NETNS_FD, uint32(r.NS.Fd()))
	})))
	must(t, r.NS.Do(func() error {
		link, err := rtnetlink.LinkByName(RadioName)
		if err == nil {
			r.Index = link.Attrs().Index
		}
		return err
	}))
}

func (r *Radio) join() error {
	kind, command := uint32(unix.NL80211_IFTYPE_ADHOC), uint8(unix.NL80211_CMD_JOIN_IBSS)
	if r.mode == Mesh {
		kind, command = unix.NL80211_IFTYPE_MESH_POINT, unix.NL80211_CMD_JOIN_MESH
	}
	err := r.conn.Set(unix.NL80211_CMD_SET_INTERFACE, nl80211.On(r.Index, func(e *netlink.AttributeEncoder) {
		e.Uint32(unix.NL80211_ATTR_IFTYPE, kind)
	}))
	if err != nil {
		return err
	}
	if err := r.conn.Raise(RadioName); err != nil {
		return err
	}
	return r.conn.Set(command, nl80211.On(r.Index, func(e *netlink.AttributeEncoder) {
		e.Uint32(unix.NL80211_ATTR_WIPHY_FREQ, frequency)
		e.Uint32(unix.NL80211_ATTR_BEACON_INTERVAL, beaconInterval)
		if r.mode == Mesh {
			e.Bytes(unix.NL80211_ATTR_MESH_ID, []byte(networkName))
			return
		}
		// With the channel and the BSSID fixed, a radio need not scan first.
		e.Bytes(unix.NL80211_ATTR_SSID, []byte(networkName))
		e.Flag(unix.NL80211_ATTR_FREQ_FIXED, true)
		e.Bytes(unix.NL80211_ATTR_MAC, []byte{0x02, 0x6d, 0x65, 0x73, 0x68, 0x64})
	}))
}

// Start runs cmd in the radio's namespace. If it has not been waited for when t
// ends, it is killed.
func (r *Radio) Start(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	must(t, r.NS.Do(cmd.Start))
	t.Cleanup(func() {
		if cmd.Process.Kill() == nil {
			_ = cmd.Wait() // It reports the kill.
		}
	})
}

func (r *Radio) setGroups(groups uint64) error {
	r.groups = groups
	file := fmt.Sprintf("/sys/kernel/debug/ieee80211/phy%d/hwsim/group", r.phy)
	return os.WriteFile(file, strconv.AppendUint(nil, groups, 10), 0)
}

// knows reports whether r is ready to exchange data with peer.
func (r *Radio) knows(t *testing.T, peer *Radio) bool {
	t.Helper()
	answer, err := r.conn.Get(unix.NL80211_CMD_GET_STATION, nl80211.On(r.Index, func(e *netlink.AttributeEncoder) {
		e.Bytes(unix.NL80211_ATTR_MAC, peer.MAC[:])
	}))
	if errors.Is(err, unix.ENOENT) {
		return false
	}
	must(t, err)
	state, _ := nl80211.Find(answer.Data, unix.NL80211_ATTR_STA_INFO, unix.NL80211_STA_INFO_PLINK_STATE)
	return r.mode == AdHoc || (len(state) == 1 && state[0] == unix.NL80211_PLINK_ESTAB)
}
