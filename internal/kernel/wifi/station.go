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
	// Speed is the throughput to be expected, with 802.11's overhead taken off.
	Speed wire.Speed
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
			Speed:   throughput(answer.Data, info.TransmitBitrate),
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

// throughput returns what the driver's rate control expects, or else a share of the transmit bit rate.
func throughput(answer []byte, bitRate int) wire.Speed {
	// Preambles, gaps and acknowledgements take about half of the air's time.
	const usefulShare = 0.5
	if kilobits := number(answer, unix.NL80211_ATTR_STA_INFO, unix.NL80211_STA_INFO_EXPECTED_THROUGHPUT); kilobits > 0 {
		return wire.SpeedOf(1e3 * float64(kilobits))
	}
	return wire.SpeedOf(usefulShare * float64(bitRate))
}

// number returns the 32-bit attribute at the end of a path, or 0.
func number(attributes []byte, path ...uint16) uint32 {
	if value, _ := nl80211.Find(attributes, path...); len(value) == 4 {
		return binary.NativeEndian.Uint32(value)
	}
	return 0
}

// addQueues sums the queues of all traffic classes.
func (s *Station) addQueues(answer []byte) {
	const classes = 17 // the 16 traffic identifiers, and frames without one; numbered from 1
	for class := uint16(1); class <= classes; class++ {
		queue, ok := nl80211.Find(answer, unix.NL80211_ATTR_STA_INFO, unix.NL80211_STA_INFO_TID_STATS, class, unix.NL80211_TID_STATS_TXQ_STATS)
		if !ok {
			continue
		}
		s.HasQueue = true
		s.Backlog += number(queue, unix.NL80211_TXQ_STATS_BACKLOG_PACKETS)
		s.Drops += number(queue, unix.NL80211_TXQ_STATS_DROPS) + number(queue, unix.NL80211_TXQ_STATS_ECN_MARKS) + number(queue, unix.NL80211_TXQ_STATS_OVERLIMIT)
	}
}
