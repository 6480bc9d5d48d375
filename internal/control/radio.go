package control

import (
	"fmt"
	"strings"

	"meshd/internal/wire"
)

// Radio is a Wi-Fi interface that the config names, whether or not the mesh runs on it now.
type Radio struct {
	Interface string `json:"interface"`
	Mode      string `json:"mode"`
	Joined    bool   `json:"joined"`            // by meshd, to the network of wifi.join
	Network   string `json:"network,omitempty"` // unknown for an 802.11s mesh that was joined by hand
	Channel   int    `json:"channel,omitempty"`
	// Cell is the BSSID in ad-hoc mode. OtherCells have the same name and channel, and are in range.
	Cell        wire.MAC   `json:"cell,omitzero"`
	OtherCells  []wire.MAC `json:"other_cells"`
	RFKill      string     `json:"rfkill"` // "unblocked", "soft-blocked", "hard-blocked" or "unknown"
	PowerSaving bool       `json:"power_saving"`
}

func (r Radio) text() string {
	parts := []string{r.Mode}
	if r.Network != "" {
		parts = append(parts, fmt.Sprintf("network %q", r.Network))
	}
	if r.Channel != 0 {
		parts = append(parts, fmt.Sprint("channel ", r.Channel))
	}
	if r.Cell != (wire.MAC{}) {
		parts = append(parts, "cell "+r.Cell.String())
	}
	for _, other := range r.OtherCells {
		parts = append(parts, "other cell "+other.String())
	}
	parts = append(parts, "rfkill "+r.RFKill, "power saving "+choose(r.PowerSaving, "on", "off"))
	return r.Interface + ": " + strings.Join(parts, ", ")
}
