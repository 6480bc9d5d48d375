package wifi

import (
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
)

// SetUp brings ifi up, or takes it down and so off its network.
func (c *Client) SetUp(ifi Interface, up bool) error {
	change, verb := c.conn.Lower, "take the interface down"
	if up {
		change, verb = c.conn.Raise, "bring the interface up"
	}
	if err := change(ifi.Name); err != nil {
		return fmt.Errorf("%s: %s: %w", ifi.Name, verb, err)
	}
	return nil
}

// SetMode changes the mode of ifi. Most drivers need it to be down.
func (c *Client) SetMode(ifi Interface, mode Mode) error {
	err := c.conn.Set(unix.NL80211_CMD_SET_INTERFACE, nl80211.On(ifi.Index, func(e *netlink.AttributeEncoder) {
		e.Uint32(unix.NL80211_ATTR_IFTYPE, uint32(interfaceTypes[mode]))
	}))
	if err != nil {
		return fmt.Errorf("%s: change to %s mode: %w", ifi.Name, mode, refusal(err))
	}
	return nil
}

// PowerSave reports whether ifi is set to save power. The error wraps ErrRefused if the driver has no such setting.
func (c *Client) PowerSave(ifi Interface) (bool, error) {
	answer, err := c.conn.Get(unix.NL80211_CMD_GET_POWER_SAVE, nl80211.On(ifi.Index))
	if err != nil {
		return false, fmt.Errorf("%s: read the power saving: %w", ifi.Name, refusal(err))
	}
	state, _ := nl80211.Number(answer.Data, unix.NL80211_ATTR_PS_STATE)
	return state == unix.NL80211_PS_ENABLED, nil
}

// SetPowerSave turns power saving on or off. mac80211 allows that only in managed mode.
func (c *Client) SetPowerSave(ifi Interface, on bool) error {
	err := c.conn.Set(unix.NL80211_CMD_SET_POWER_SAVE, nl80211.On(ifi.Index, func(e *netlink.AttributeEncoder) {
		e.Uint32(unix.NL80211_ATTR_PS_STATE, uint32(bit(on)))
	}))
	if err != nil {
		return fmt.Errorf("%s: change the power saving: %w", ifi.Name, refusal(err))
	}
	return nil
}
