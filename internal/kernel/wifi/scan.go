package wifi

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
	"meshd/internal/wire"
)

// Cell is a group of ad-hoc radios with one BSSID. Radios in different cells
// cannot exchange data, even if the cells have one name and one channel.
type Cell struct {
	Network
	BSSID wire.MAC
	// Own marks the cell that the interface is in.
	Own bool
	// Age is the time since its last beacon was noted.
	Age time.Duration
}

// Listen starts a scan of one channel, which takes about a tenth of a second. It is passive, so it sends nothing.
func (c *Client) Listen(ifi Interface, channel Channel) error {
	err := c.conn.Set(unix.NL80211_CMD_TRIGGER_SCAN, nl80211.On(ifi.Index, func(e *netlink.AttributeEncoder) {
		e.Nested(unix.NL80211_ATTR_SCAN_FREQUENCIES, func(list *netlink.AttributeEncoder) error {
			list.Uint32(1, uint32(channel.Frequency()))
			return nil
		})
	}))
	if err != nil {
		return fmt.Errorf("%s: scan channel %d: %w", ifi.Name, channel, refusal(err))
	}
	return nil
}

// Cells returns the unencrypted ad-hoc cells that the kernel has lately heard of, and ifi's own. It does not scan.
func (c *Client) Cells(ifi Interface) ([]Cell, error) {
	answers, err := c.conn.Dump(unix.NL80211_CMD_GET_SCAN, nl80211.On(ifi.Index))
	if err != nil {
		return nil, fmt.Errorf("%s: list the cells in range: %w", ifi.Name, err)
	}
	var cells []Cell
	for _, answer := range answers {
		bss, _ := nl80211.Find(answer.Data, unix.NL80211_ATTR_BSS)
		if cell, ok := parseCell(bss); ok {
			cells = append(cells, cell)
		}
	}
	return cells, nil
}

func parseCell(bss []byte) (cell Cell, ok bool) {
	const adHoc, encrypted = 1 << 1, 1 << 4 // in a beacon's capability field
	bssid, _ := nl80211.Find(bss, unix.NL80211_BSS_BSSID)
	capability, _ := nl80211.Find(bss, unix.NL80211_BSS_CAPABILITY)
	if len(bssid) != len(cell.BSSID) || len(capability) != 2 {
		return Cell{}, false
	}
	elements, _ := nl80211.Find(bss, unix.NL80211_BSS_INFORMATION_ELEMENTS)
	frequency, _ := nl80211.Number(bss, unix.NL80211_BSS_FREQUENCY)
	status, _ := nl80211.Number(bss, unix.NL80211_BSS_STATUS)
	age, _ := nl80211.Number(bss, unix.NL80211_BSS_SEEN_MS_AGO)
	cell = Cell{
		Network: Network{ssidIn(elements), ModeAdHoc, MHz(frequency).Channel()},
		BSSID:   wire.MAC(bssid), Own: status == unix.NL80211_BSS_STATUS_IBSS_JOINED, Age: time.Duration(age) * time.Millisecond,
	}
	isOpen := binary.NativeEndian.Uint16(capability)&(adHoc|encrypted) == adHoc
	return cell, cell.Own || isOpen && !cell.BSSID.IsGroup()
}

// ssidIn reads a beacon's elements, of which the SSID is the first.
func ssidIn(elements []byte) string {
	const ssidElement, header = 0, 2
	if len(elements) < header || elements[0] != ssidElement || len(elements) < header+int(elements[1]) {
		return ""
	}
	return string(elements[header:][:elements[1]])
}
