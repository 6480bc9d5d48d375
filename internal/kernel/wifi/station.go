package wifi

import (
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
		stations = append(stations, station)
	}
	return stations, nil
}
