package wifi

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
	"meshd/internal/wire"
)

// MaxName is the most bytes in a network's name.
const MaxName = 32

// Network is what radios must agree on to hear each other.
type Network struct {
	Name    string  `json:"name"` // the SSID, or the mesh ID of 802.11s
	Mode    Mode    `json:"mode"`
	Channel Channel `json:"channel"`
}

// Cell returns the BSSID under which meshd founds the network in ad-hoc mode.
// A name that fits is spelt out, so that "meshd" gives 02:6d:65:73:68:64, which
// radios that were set up by hand have used. Every version must derive the same.
func (n Network) Cell() wire.MAC {
	cell := wire.MAC{0x02} // locally administered, and not a group
	if copy(cell[1:], n.Name) < len(n.Name) {
		sum := sha256.Sum256([]byte(n.Name))
		copy(cell[1:], sum[:])
	}
	return cell
}

// JoinOptions are the parts of a join that a driver may refuse.
type JoinOptions struct {
	// HT asks for 802.11n on a 20 MHz channel.
	HT bool
	// FastBroadcast sends broadcasts at 6 Mbit/s. In the 2.4 GHz band they would go at 1,
	// and so take six times the airtime, and cross links that carry no data.
	FastBroadcast bool
	// Cell is the BSSID in ad-hoc mode. If it is zero, the driver chooses.
	Cell wire.MAC
}

// broadcastRate is in units of 100 kbit/s.
const broadcastRate = 60

// basicRates are 6, 12 and 24 Mbit/s, which every OFDM radio has, in units of 500 kbit/s.
var basicRates = []byte{12, 24, 48}

// Join starts to join a network. ifi must be up, in the network's mode, and on no network.
// The error wraps ErrRefused if the driver or the kernel objects to an option, or to the channel.
func (c *Client) Join(ifi Interface, n Network, options JoinOptions) error {
	command, specific := uint8(unix.NL80211_CMD_JOIN_IBSS), options.adHoc(n)
	if n.Mode == ModeMesh {
		// The basic rates stay the kernel's, since 802.11s stations peer only if theirs are equal.
		command, specific = unix.NL80211_CMD_JOIN_MESH, func(e *netlink.AttributeEncoder) {
			e.Bytes(unix.NL80211_ATTR_MESH_ID, []byte(n.Name))
			SingleHop.encode(e)
		}
	}
	err := c.conn.Set(command, nl80211.On(ifi.Index, specific, func(e *netlink.AttributeEncoder) {
		e.Uint32(unix.NL80211_ATTR_WIPHY_FREQ, uint32(n.Channel.Frequency()))
		if options.HT {
			e.Uint32(unix.NL80211_ATTR_WIPHY_CHANNEL_TYPE, unix.NL80211_CHAN_HT20)
		}
		if options.FastBroadcast {
			e.Uint32(unix.NL80211_ATTR_MCAST_RATE, broadcastRate)
		}
	}))
	if err != nil {
		return fmt.Errorf("%s: join the %s network %q on channel %d: %w", ifi.Name, n.Mode, n.Name, n.Channel, refusal(err))
	}
	return nil
}

func (o JoinOptions) adHoc(n Network) nl80211.Attributes {
	return func(e *netlink.AttributeEncoder) {
		e.Bytes(unix.NL80211_ATTR_SSID, []byte(n.Name))
		e.Flag(unix.NL80211_ATTR_FREQ_FIXED, true)
		if o.Cell != (wire.MAC{}) {
			e.Bytes(unix.NL80211_ATTR_MAC, o.Cell[:])
		}
		if o.FastBroadcast {
			e.Bytes(unix.NL80211_ATTR_BSS_BASIC_RATES, basicRates)
		}
	}
}

// Leave takes ifi off its ad-hoc or 802.11s network. It succeeds if ifi is on none.
func (c *Client) Leave(ifi Interface) error {
	command := uint8(unix.NL80211_CMD_LEAVE_IBSS)
	if ifi.Mode == ModeMesh {
		command = unix.NL80211_CMD_LEAVE_MESH
	}
	err := c.conn.Set(command, nl80211.On(ifi.Index))
	if err != nil && !errors.Is(err, unix.ENOLINK) && !errors.Is(err, unix.ENOTCONN) {
		return fmt.Errorf("%s: leave the network: %w", ifi.Name, err)
	}
	return nil
}

// Tuning is what an interface says of the network that it is on, or is joining.
type Tuning struct {
	// Network lacks what the kernel does not tell, which includes the name of an 802.11s mesh.
	Network
	HT bool
}

// Tuning reads the network and the channel of ifi.
func (c *Client) Tuning(ifi Interface) (Tuning, error) {
	answer, err := c.conn.Get(unix.NL80211_CMD_GET_INTERFACE, nl80211.On(ifi.Index))
	if err != nil {
		return Tuning{}, fmt.Errorf("%s: read the channel: %w", ifi.Name, err)
	}
	name, _ := nl80211.Find(answer.Data, unix.NL80211_ATTR_SSID)
	frequency, _ := nl80211.Number(answer.Data, unix.NL80211_ATTR_WIPHY_FREQ)
	width, _ := nl80211.Number(answer.Data, unix.NL80211_ATTR_CHANNEL_WIDTH)
	return Tuning{Network{string(name), ifi.Mode, MHz(frequency).Channel()}, width != unix.NL80211_CHAN_WIDTH_20_NOHT}, nil
}
