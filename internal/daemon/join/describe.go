package join

import (
	"meshd/internal/control"
	"meshd/internal/kernel/wifi"
	"meshd/internal/kernel/wifi/radio"
	"meshd/internal/wire"
)

// describe makes a radio's entry in the status. With joined, meshd has put it on the network n.
func describe(s radio.State, joined bool, n wifi.Network) control.Radio {
	r := control.Radio{
		Interface: s.Name, Mode: string(s.Mode), Joined: joined, Network: s.Tuning.Name, Channel: int(s.Tuning.Channel),
		Cell: s.Cell, OtherCells: []wire.MAC{}, RFKill: string(s.Block), PowerSaving: s.PowerSaving,
	}
	if joined {
		r.Network = n.Name // the kernel does not tell an 802.11s mesh's
	}
	for _, cell := range s.OtherCells() {
		r.OtherCells = append(r.OtherCells, cell.BSSID)
	}
	return r
}
