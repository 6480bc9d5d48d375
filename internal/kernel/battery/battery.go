// Package battery reads the charge of the batteries that power the host.
package battery

import (
	"io/fs"
	"path"
	"strconv"
	"strings"
)

// Supplies is the directory in which Linux lists the power supplies.
const Supplies = "/sys/class/power_supply"

// Charge is the state of the host's batteries taken together.
type Charge struct {
	Percent     int // their mean
	Discharging bool
}

// Read reads a directory like Supplies, and reports whether it has a battery
// that tells its charge. It can take as long as the hardware does.
func Read(supplies fs.FS) (charge Charge, found bool) {
	entries, _ := fs.ReadDir(supplies, ".") // a host without the directory has no battery
	sum, count := 0, 0
	for _, entry := range entries {
		read := func(name string) string {
			text, _ := fs.ReadFile(supplies, path.Join(entry.Name(), name)) // drivers leave out what they do not know
			return strings.TrimSpace(string(text))
		}
		kind := read("type")
		storesCharge := kind == "Battery" || kind == "UPS"
		// A battery whose scope is a device is that of a mouse, or the like.
		if !storesCharge || read("scope") == "Device" || read("present") == "0" {
			continue
		}
		if percent, err := strconv.Atoi(read("capacity")); err == nil {
			sum, count = sum+percent, count+1
			charge.Discharging = charge.Discharging || read("status") == "Discharging"
		}
	}
	charge.Percent = sum / max(count, 1)
	return charge, count > 0
}
