package radio

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"meshd/internal/atomicfile"
	"meshd/internal/kernel/wifi"
	"meshd/internal/wire"
)

// loan is how a radio was before meshd took it.
type loan struct {
	// A radio that is plugged in again keeps its Name, and one that is renamed keeps its Index.
	Name  string `json:"name"`
	Index int    `json:"index"`

	Mode      wifi.Mode `json:"mode"`
	Up        bool      `json:"up"`
	Blocked   bool      `json:"blocked"`
	PowerSave bool      `json:"power_save"`
	// AdHoc is the network that someone had joined by hand, and Cell its BSSID.
	AdHoc wifi.Tuning `json:"ad_hoc,omitzero"`
	Cell  wire.MAC    `json:"cell,omitzero"`
	// Platform are the devices of the laptop's own switches that were blocked.
	Platform       []string `json:"platform,omitempty"`
	NetworkManager bool     `json:"network_manager"`
	Supplicant     bool     `json:"supplicant"`

	// Joined is the network that meshd last put it on.
	Joined wifi.Network `json:"joined,omitzero"`
}

// journal records how things were before they are changed. Its file belongs
// under /run, since a reboot resets the radios too.
type journal struct {
	Loans []*loan `json:"radios"`
	// Country is the host's own. It is empty unless meshd has asked for another.
	Country wifi.Country `json:"country,omitempty"`

	path             string
	loadErr, saveErr error
}

// openJournal takes over the records that a killed run left at path, if any.
func openJournal(path string) *journal {
	j := &journal{path: path}
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, j)
	}
	if err == nil && slices.Contains(j.Loans, nil) {
		err = errors.New("a record is empty")
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return &journal{path: path, loadErr: fmt.Errorf("cannot use %s (%w); radios that an earlier run took will not be given back", path, err)}
	}
	return j
}

// find returns nil for a radio that was not taken.
func (j *journal) find(ifi wifi.Interface) *loan {
	i := slices.IndexFunc(j.Loans, func(l *loan) bool { return l.Index == ifi.Index })
	if i < 0 {
		i = slices.IndexFunc(j.Loans, func(l *loan) bool { return l.Name == ifi.Name })
	}
	if i < 0 {
		return nil
	}
	return j.Loans[i]
}

// save writes the file, or removes it if there is nothing to undo. A failure stops nothing, and is kept in saveErr.
func (j *journal) save() {
	j.saveErr = nil
	if len(j.Loans) == 0 && j.Country == "" {
		_ = os.Remove(j.path) // there may be none
		return
	}
	text, err := json.Marshal(j)
	if err == nil {
		err = os.MkdirAll(filepath.Dir(j.path), 0o755)
	}
	if err == nil {
		err = atomicfile.Write(j.path, text, atomicfile.Kill)
	}
	if err != nil {
		j.saveErr = fmt.Errorf("cannot write %s (%w); the radios will not be given back if meshd is killed", j.path, err)
	}
}
