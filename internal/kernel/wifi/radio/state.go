// Package radio sees a Wi-Fi interface whole: its link, its network, its rfkill
// switch and its manager. A Reader only looks. A Borrower takes radios from the
// host, and gives them back as they were.
package radio

import (
	"errors"
	"maps"
	"slices"
	"time"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/wifi"
	"meshd/internal/kernel/wifi/rfkill"
	"meshd/internal/wire"
)

// Block is the state of a radio's rfkill switch.
type Block string

// The states.
const (
	Unblocked    Block = "unblocked"
	SoftBlocked  Block = "soft-blocked"
	HardBlocked  Block = "hard-blocked"
	BlockUnknown Block = "unknown" // the switches cannot be read
)

// State is a radio at one moment.
type State struct {
	wifi.Interface
	Link   rtnl.Link
	Tuning wifi.Tuning
	// Cell is the BSSID of the ad-hoc cell that it is in, or zero.
	Cell wire.MAC
	// Heard are the cells that it has lately heard, whatever their names. Its own is among them.
	Heard []wifi.Cell
	Block Block
	// PowerSaving says that the radio may doze, and so delay or miss frames.
	PowerSaving bool

	powerSaveSet bool
	own          rfkill.Switch
	// platform are the switches that belong to no radio.
	platform []rfkill.Switch
}

// OtherCells returns the cells that have the name and the channel of the radio's own, and were lately heard.
func (s State) OtherCells() []wifi.Cell {
	const lately = 10 * time.Second // the kernel forgets a cell only at a later scan
	return slices.DeleteFunc(slices.Clone(s.Heard), func(c wifi.Cell) bool {
		return c.BSSID == s.Cell || c.Network != s.Tuning.Network || c.Age > lately
	})
}

// Reader looks at the radios of the network namespace in which it was opened. It needs
// no privilege. It is not safe for concurrent use, and a call lasts as long as the driver takes.
type Reader struct {
	links  *rtnl.Conn
	client *wifi.Client
	// known holds, by index, what cannot change about each interface that has been read. A cable's entry is nil.
	known map[int]*wifi.Abilities
}

// NewReader opens a Reader's sockets. It needs no radio.
func NewReader() (*Reader, error) {
	links, err := rtnl.Dial()
	if err != nil {
		return nil, err
	}
	client, err := wifi.Open()
	if err != nil {
		links.Close()
		return nil, err
	}
	return &Reader{links: links, client: client, known: map[int]*wifi.Abilities{}}, nil
}

// Close closes the sockets.
func (r *Reader) Close() error {
	r.links.Close()
	return r.client.Close()
}

// List describes the Wi-Fi interfaces that match the names or globs, apart from meshd's monitors.
func (r *Reader) List(patterns []string) ([]State, error) {
	links, err := r.links.Links(patterns)
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(r.known, func(index int, _ *wifi.Abilities) bool {
		return !slices.ContainsFunc(links, func(l rtnl.Link) bool { return l.Index == index })
	})
	var states []State
	for _, link := range links {
		if wifi.IsMonitorName(link.Name) {
			continue
		}
		if state, err := r.Read(link); err == nil {
			states = append(states, state)
		} else if !errors.Is(err, wifi.ErrNotWiFi) {
			return nil, err
		}
	}
	return states, nil
}

// Read describes one interface, or returns wifi.ErrNotWiFi.
func (r *Reader) Read(link rtnl.Link) (_ State, err error) {
	abilities, seen := r.known[link.Index]
	if !seen {
		if abilities, err = r.abilitiesOf(link); err != nil {
			return State{}, err
		}
		r.known[link.Index] = abilities
	}
	if abilities == nil {
		return State{}, wifi.ErrNotWiFi
	}
	return r.read(link, *abilities)
}

// Abilities asks the radio afresh, since its channels change with the country.
func (r *Reader) Abilities(s State) (wifi.Abilities, error) { return r.client.Abilities(s.Interface) }

// Lookup is wifi.Client's.
func (r *Reader) Lookup(index int) (wifi.Interface, error) { return r.client.Lookup(index) }

// abilitiesOf returns nil for a cable.
func (r *Reader) abilitiesOf(link rtnl.Link) (*wifi.Abilities, error) {
	ifi, err := r.client.Lookup(link.Index)
	if errors.Is(err, wifi.ErrNotWiFi) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	abilities, err := r.client.Abilities(ifi)
	return &abilities, err
}

func (r *Reader) read(link rtnl.Link, abilities wifi.Abilities) (s State, err error) {
	s.Link = link
	if s.Interface, err = r.client.Lookup(link.Index); err != nil {
		return State{}, err
	}
	if s.Tuning, err = r.client.Tuning(s.Interface); err != nil {
		return State{}, err
	}
	if s.Mode == wifi.ModeAdHoc {
		if s.Heard, err = r.client.Cells(s.Interface); err != nil {
			return State{}, err
		}
	}
	if i := slices.IndexFunc(s.Heard, func(c wifi.Cell) bool { return c.Own }); i >= 0 {
		s.Cell, s.Tuning.Channel = s.Heard[i].BSSID, s.Heard[i].Channel // not every driver tells its channel
	}
	s.powerSaveSet, _ = r.client.PowerSave(s.Interface) // a driver that cannot say has no such setting
	// mac80211 keeps the setting in every mode, but dozes only in managed mode.
	s.PowerSaving = s.powerSaveSet && (!abilities.SoftMAC || s.Mode == wifi.ModeManaged)
	s.readSwitches(abilities.PhyName)
	return s, nil
}

func (s *State) readSwitches(phy string) {
	switches, err := rfkill.List()
	for _, sw := range switches {
		switch sw.Phy {
		case phy:
			s.own = sw
		case "":
			s.platform = append(s.platform, sw)
		}
	}
	switch {
	case err != nil:
		s.Block = BlockUnknown
	case s.own.Hard:
		s.Block = HardBlocked
	case s.own.Soft:
		s.Block = SoftBlocked
	default:
		s.Block = Unblocked
	}
}
