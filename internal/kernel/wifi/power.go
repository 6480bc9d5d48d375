package wifi

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
	"meshd/internal/wire"
)

// nl80211 gives an interface's power in hundredths of a dBm, but a station's in dBm.
const mBmPerDBm = 100

// Power returns the transmit power of ifi. The error wraps ErrRefused if the
// driver does not say.
func (c *Client) Power(ifi Interface) (DBm, error) {
	answer, err := c.conn.Get(unix.NL80211_CMD_GET_INTERFACE, nl80211.On(ifi.Index))
	if err != nil {
		return 0, fmt.Errorf("%s: read the transmit power: %w", ifi.Name, err)
	}
	value, _ := nl80211.Find(answer.Data, unix.NL80211_ATTR_WIPHY_TX_POWER_LEVEL)
	if len(value) != 4 {
		return 0, fmt.Errorf("%s: read the transmit power: %w", ifi.Name, ErrRefused)
	}
	return DBm(int32(binary.NativeEndian.Uint32(value)) / mBmPerDBm), nil
}

// SetStationPower limits the power of frames to one station. Few drivers can;
// for the rest the error wraps ErrRefused. The setting cannot be read, so Undo
// makes it automatic.
func (c *Client) SetStationPower(ifi Interface, station wire.MAC, power DBm) (Undo, error) {
	if err := c.setStationPower(ifi, station, unix.NL80211_TX_POWER_LIMITED, power); err != nil {
		return nil, err
	}
	return func() error {
		err := c.setStationPower(ifi, station, unix.NL80211_TX_POWER_AUTOMATIC, 0)
		if gone(err) || errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENETDOWN) {
			return nil // The setting went with the station.
		}
		return err
	}, nil
}

func (c *Client) setStationPower(ifi Interface, station wire.MAC, setting uint8, power DBm) error {
	err := c.conn.Set(unix.NL80211_CMD_SET_STATION, nl80211.On(ifi.Index, func(e *netlink.AttributeEncoder) {
		e.Bytes(unix.NL80211_ATTR_MAC, station[:])
		e.Uint8(unix.NL80211_ATTR_STA_TX_POWER_SETTING, setting)
		if setting != unix.NL80211_TX_POWER_AUTOMATIC {
			e.Int16(unix.NL80211_ATTR_STA_TX_POWER, int16(power))
		}
	}))
	if err != nil {
		return fmt.Errorf("%s: set the transmit power towards %v: %w", ifi.Name, station, refusal(err))
	}
	return nil
}
