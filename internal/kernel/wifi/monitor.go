package wifi

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
)

// monitorPrefix leaves eight of a name's 15 characters: any index, in hexadecimal.
const monitorPrefix = "meshd-m"

// MonitorName is the name of the monitor for the interface with that index.
func MonitorName(index int) string { return monitorPrefix + strconv.FormatInt(int64(index), 16) }

// IsMonitorName reports whether MonitorName could have made name.
func IsMonitorName(name string) bool {
	index, err := strconv.ParseUint(strings.TrimPrefix(name, monitorPrefix), 16, 31)
	return err == nil && name == MonitorName(int(index))
}

// AddMonitor adds a monitor interface to the radio behind ifi and brings it up.
// The error wraps ErrRefused if the driver has no such mode.
//
// The monitor belongs to the radio: it outlives both ifi and this process,
// unless RemoveMonitor or Sweep removes it.
func (c *Client) AddMonitor(ifi Interface) (Interface, error) {
	// NL80211_ATTR_SOCKET_OWNER would tie the monitor to this process. But the
	// kernel knows the owner only by its port, which other namespaces reuse.
	name := MonitorName(ifi.Index)
	answer, err := c.conn.Get(unix.NL80211_CMD_NEW_INTERFACE, nl80211.On(ifi.Index, func(e *netlink.AttributeEncoder) {
		e.String(unix.NL80211_ATTR_IFNAME, name)
		e.Uint32(unix.NL80211_ATTR_IFTYPE, unix.NL80211_IFTYPE_MONITOR)
		// The default would add control frames: an acknowledgement for each data frame.
		e.Nested(unix.NL80211_ATTR_MNTR_FLAGS, func(flags *netlink.AttributeEncoder) error {
			flags.Flag(unix.NL80211_MNTR_FLAG_OTHER_BSS, true)
			return nil
		})
	}))
	if errors.Is(err, unix.ENFILE) {
		err = unix.EEXIST // The kernel's odd word for a name that is taken.
	}
	if err != nil {
		return Interface{}, fmt.Errorf("%s: add monitor interface %s: %w", ifi.Name, name, refusal(err))
	}
	monitor, err := parseInterface(answer)
	if err != nil {
		return Interface{}, err
	}
	if err := c.conn.Raise(name); err != nil {
		err = fmt.Errorf("%s: bring up monitor interface %s: %w", ifi.Name, name, refusal(err))
		return Interface{}, errors.Join(err, c.RemoveMonitor(monitor))
	}
	return monitor, nil
}

// RemoveMonitor removes what AddMonitor returned. It succeeds if that has gone already.
func (c *Client) RemoveMonitor(monitor Interface) error {
	if !monitor.ours() {
		return fmt.Errorf("%s is not one of meshd's monitor interfaces", monitor.Name)
	}
	if err := c.conn.Set(unix.NL80211_CMD_DEL_INTERFACE, nl80211.On(monitor.Index)); err != nil && !gone(err) {
		return fmt.Errorf("remove monitor interface %s: %w", monitor.Name, err)
	}
	return nil
}

// Sweep removes all of meshd's monitors from the network namespace, and returns
// their names. Call it at start, for those that a killed run left.
func (c *Client) Sweep() ([]string, error) {
	answers, err := c.conn.Dump(unix.NL80211_CMD_GET_INTERFACE, nil)
	if gone(err) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("list Wi-Fi interfaces: %w", err)
	}
	var removed []string
	var failures error
	for _, answer := range answers {
		ifi, err := parseInterface(answer)
		if err == nil && ifi.ours() {
			if err = c.RemoveMonitor(ifi); err == nil {
				removed = append(removed, ifi.Name)
			}
		}
		failures = errors.Join(failures, err)
	}
	return removed, failures
}

func (ifi Interface) ours() bool { return ifi.Mode == ModeMonitor && IsMonitorName(ifi.Name) }
