package wifi

import (
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
)

// Abilities are what a radio claims that it can do.
type Abilities struct {
	// PhyName is the radio's name in sysfs, such as "phy0".
	PhyName string
	Modes   []Mode
	// SoftMAC says that Linux's mac80211 runs the radio, and not its firmware.
	SoftMAC bool
	// Channels are those on which it may start a network, under the present country's rules.
	Channels []Channel
}

// Has reports whether the radio claims a mode. Its driver may still refuse it, and a monitor may deliver no foreign frames.
func (a Abilities) Has(mode Mode) bool { return slices.Contains(a.Modes, mode) }

// Abilities describes the radio behind ifi.
func (c *Client) Abilities(ifi Interface) (Abilities, error) {
	// A radio's whole description does not fit in one message.
	parts, err := c.conn.Dump(unix.NL80211_CMD_GET_WIPHY, func(e *netlink.AttributeEncoder) {
		e.Uint32(unix.NL80211_ATTR_WIPHY, uint32(ifi.Phy))
		e.Flag(unix.NL80211_ATTR_SPLIT_WIPHY_DUMP, true)
	})
	if err != nil {
		return Abilities{}, fmt.Errorf("%s: read the radio's modes: %w", ifi.Name, err)
	}
	var a Abilities
	for _, part := range parts {
		a.read(part.Data)
	}
	slices.Sort(a.Modes)
	return a, nil
}

func (a *Abilities) read(part []byte) {
	if name, ok := nl80211.Find(part, unix.NL80211_ATTR_WIPHY_NAME); ok {
		a.PhyName = unix.ByteSliceToString(name)
	}
	for mode, number := range interfaceTypes {
		if nl80211.Has(part, unix.NL80211_ATTR_SUPPORTED_IFTYPES, uint16(number)) {
			a.Modes = append(a.Modes, mode)
		}
	}
	// mac80211 gives every radio a monitor that the hardware need not know of.
	a.SoftMAC = a.SoftMAC || nl80211.Has(part, unix.NL80211_ATTR_SOFTWARE_IFTYPES, unix.NL80211_IFTYPE_MONITOR)
	for band := range nl80211.Items(part, unix.NL80211_ATTR_WIPHY_BANDS) {
		for entry := range nl80211.Items(band, unix.NL80211_BAND_ATTR_FREQS) {
			frequency, _ := nl80211.Number(entry, unix.NL80211_FREQUENCY_ATTR_FREQ)
			restricted := slices.ContainsFunc(restrictions, func(flag uint16) bool { return nl80211.Has(entry, flag) })
			if channel := MHz(frequency).Channel(); channel != 0 && !restricted {
				a.Channels = append(a.Channels, channel)
			}
		}
	}
}

// restrictions are the marks of a channel on which a radio must not be the first to send.
var restrictions = []uint16{unix.NL80211_FREQUENCY_ATTR_DISABLED, unix.NL80211_FREQUENCY_ATTR_NO_IR, unix.NL80211_FREQUENCY_ATTR_RADAR}
