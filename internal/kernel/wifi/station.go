package wifi

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/mdlayher/wifi"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
	"meshd/internal/wire"
)

// DBm is a power in decibels above one milliwatt.
type DBm int8

// Station is the driver's view of one neighbour. What the driver does not
// report is zero.
type Station struct {
	MAC wire.MAC
	// Signal is the strength of the last frame heard.
	Signal DBm
	// Packets counts unicast frames sent to the station, Retries their
	// retransmissions, and Failed those never acknowledged. All three wrap, and
	// start again when the driver forgets the station.
	Packets, Retries, Failed uint32
	// HasQueue says that the driver uses mac80211's transmit queues, which take the place of a qdisc.
	// Backlog is the packets in the station's, and Drops those that they have dropped or marked as congested.
	HasQueue       bool
	Backlog, Drops uint32
}

// Stations returns the neighbours that the driver knows on ifi. The error wraps
// ErrRefused if it keeps no list.
func (c *Client) Stations(ifi Interface) ([]Station, error) {
	answers, err := c.conn.Dump(unix.NL80211_CMD_GET_STATION, nl80211.On(ifi.Index))
	if err != nil {
		return nil, fmt.Errorf("%s: list stations: %w", ifi.Name, refusal(err))
	}
	stations := make([]Station, 0, len(answers))
	for _, answer := range answers {
		info, err := wifi.ParseStationInfo(answer.Data)
		if errors.Is(err, os.ErrNotExist) {
			continue // The station has no readings.
		}
		if err != nil {
			return nil, fmt.Errorf("%s: read a station: %w", ifi.Name, err)
		}
		station := Station{
			Signal:  DBm(info.Signal),
			Packets: uint32(info.TransmittedPackets),
			Retries: uint32(info.TransmitRetries),
			Failed:  uint32(info.TransmitFailed),
		}
		copy(station.MAC[:], info.HardwareAddr)
		station.addQueues(answer.Data)
		stations = append(stations, station)
	}
	return stations, nil
}

// addQueues sums the queues of all traffic classes.
func (s *Station) addQueues(answer []byte) {
	const classes = 17 // the 16 traffic identifiers, and frames without one; numbered from 1
	for class := uint16(1); class <= classes; class++ {
		queue, ok := nl80211.Find(answer, unix.NL80211_ATTR_STA_INFO, unix.NL80211_STA_INFO_TID_STATS, class, unix.NL80211_TID_STATS_TXQ_STATS)
		if !ok {
			continue
		}
		number := func(attribute uint16) uint32 {
			if value, _ := nl80211.Find(queue, attribute); len(value) == 4 {
				return binary.NativeEndian.Uint32(value)
			}
			return 0
		}
		s.HasQueue = true
		s.Backlog += number(unix.NL80211_TXQ_STATS_BACKLOG_PACKETS)
		s.Drops += number(unix.NL80211_TXQ_STATS_DROPS) + number(unix.NL80211_TXQ_STATS_ECN_MARKS) + number(unix.NL80211_TXQ_STATS_OVERLIMIT)
	}
}
