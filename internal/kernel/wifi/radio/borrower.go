package radio

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi"
	"meshd/internal/kernel/wifi/manager"
	"meshd/internal/kernel/wifi/rfkill"
)

// Borrower takes radios and puts them on a network. Before each change it
// records in a journal how to undo it. It is not safe for concurrent use.
type Borrower struct {
	*Reader
	journal *journal
	// countryErr and managerErrs, by interface, are troubles in spite of which a radio may join.
	countryErr  error
	managerErrs map[string]error
}

// NewBorrower returns a Borrower that has the radios which a killed run left in the journal at path.
func NewBorrower(path string) (*Borrower, error) {
	reader, err := NewReader()
	if err != nil {
		return nil, err
	}
	return &Borrower{Reader: reader, journal: openJournal(path), managerErrs: map[string]error{}}, nil
}

// Close gives every radio back, and closes the sockets.
func (b *Borrower) Close() error { return errors.Join(b.GiveBackExcept(nil), b.Reader.Close()) }

// Troubles returns what is wrong, but stops no radio from joining.
func (b *Borrower) Troubles() []error {
	all := []error{b.journal.loadErr, b.journal.saveErr, b.countryErr}
	for _, l := range b.journal.Loans {
		all = append(all, b.managerErrs[l.Name])
	}
	return slices.DeleteFunc(all, func(err error) bool { return err == nil })
}

// Has reports whether the radio has been taken, by this run or by one that was killed.
func (b *Borrower) Has(s State) bool { return b.journal.find(s.Interface) != nil }

// IsOn reports whether Join has put the radio on a network, and it is still there.
func (b *Borrower) IsOn(s State, n wifi.Network) bool {
	l := b.journal.find(s.Interface)
	if l == nil || l.Joined != n || !s.Link.Carrier {
		return false
	}
	// The kernel does not tell an 802.11s mesh's name, nor every driver its channel.
	hasName := n.Mode == wifi.ModeMesh || s.Tuning.Name == n.Name
	return s.Mode == n.Mode && hasName && cmp.Or(s.Tuning.Channel, n.Channel) == n.Channel
}

// Prepare takes a radio from its manager, and leaves it unblocked, up and in the network's mode.
// A radio that lacks the mode or the channel is not touched.
func (b *Borrower) Prepare(s State, n wifi.Network) error {
	abilities, err := b.Abilities(s)
	if err != nil {
		return err
	}
	if err := cmp.Or(CheckMode(s.Name, abilities, n.Mode), CheckChannel(s.Name, abilities, n.Channel)); err != nil {
		return err
	}
	isNew := !b.Has(s)
	l := b.record(s)
	if err := b.release(s, l); err != nil {
		if isNew && manager.WasRefused(err) { // nothing has changed, so there is nothing to give back
			b.journal.Loans = slices.DeleteFunc(b.journal.Loans, func(other *loan) bool { return other == l })
			b.journal.save()
		}
		return err
	}
	if err := b.unblock(s, l); err != nil {
		return err
	}
	// This is mac80211's last chance. If the driver refuses, the next State shows whether that matters.
	_ = b.client.SetPowerSave(s.Interface, false)
	if err := b.setMode(s.Interface, n.Mode); err != nil {
		return err
	}
	err = b.client.SetUp(s.Interface, true)
	if errors.Is(err, unix.ERFKILL) {
		return BlockObstacle(s)
	}
	return err
}

// record notes how a radio is, unless it has been taken before: then its state is meshd's own doing.
func (b *Borrower) record(s State) *loan {
	l := b.journal.find(s.Interface)
	if l == nil {
		l = &loan{Mode: s.Mode, Up: s.Link.Up, Blocked: s.own.Soft, PowerSave: s.powerSaveSet}
		if s.Mode == wifi.ModeAdHoc && s.Tuning.Name != "" {
			l.AdHoc, l.Cell = s.Tuning, s.Cell
		}
		b.journal.Loans = append(b.journal.Loans, l)
	}
	l.Name, l.Index, l.Joined = s.Name, s.Index, wifi.Network{}
	b.journal.save()
	return l
}

// release asks each time, since a manager may have started, or met the radio anew, since the last.
func (b *Borrower) release(s State, l *loan) error {
	nm := manager.NetworkManager(l.Name)
	managed, err := nm.Holds(s.Link.MAC)
	b.managerErrs[l.Name] = err
	if managed {
		l.NetworkManager = true
		b.journal.save()
		return nm.Release() // its own wpa_supplicant takes its orders from there
	}
	if supplicant := manager.Supplicant(l.Name); supplicant.Holds() {
		before := l.Supplicant
		l.Supplicant = true
		b.journal.save()
		if err := supplicant.Release(); err != nil {
			l.Supplicant, b.managerErrs[l.Name] = before, err
			b.journal.save()
		}
	}
	return nil
}

func (b *Borrower) unblock(s State, l *loan) error {
	switches := []rfkill.Switch{s.own}
	if s.own.Hard {
		switches = append(switches, s.platform...)
	}
	for _, sw := range switches {
		if !sw.Soft {
			continue
		}
		if sw.Phy == "" && !slices.Contains(l.Platform, sw.Device) {
			l.Platform = append(l.Platform, sw.Device)
			b.journal.save()
		}
		if err := sw.SetSoft(false); errors.Is(err, fs.ErrPermission) {
			return fmt.Errorf("%w (%w)", BlockObstacle(s), err)
		} else if err != nil {
			return fmt.Errorf("%s: unblock the radio: %w", s.Name, err)
		}
	}
	return nil
}

// setMode leaves the interface down, and so on no network.
func (b *Borrower) setMode(ifi wifi.Interface, mode wifi.Mode) error {
	if err := b.client.SetUp(ifi, false); err != nil {
		return err
	}
	err := b.client.SetMode(ifi, mode)
	if errors.Is(err, unix.EBUSY) {
		return fmt.Errorf("%w; stop what else uses the radio, such as wpa_supplicant, iwd or hostapd", err)
	}
	return err
}

// SetCountry has the host's radios follow a country's rules, unless it is empty. A failure is among the Troubles.
func (b *Borrower) SetCountry(wanted wifi.Country) { b.countryErr = b.setCountry(wanted) }

func (b *Borrower) setCountry(wanted wifi.Country) error {
	if wanted == "" {
		return nil
	}
	before, err := b.client.Country()
	if err != nil || before == wanted {
		return err
	}
	if b.journal.Country == "" {
		b.journal.Country = before
		b.journal.save()
	}
	if err := b.client.RequestCountry(wanted); err != nil {
		return err
	}
	const longest, pause = 2 * time.Second, 50 * time.Millisecond
	for deadline := time.Now().Add(longest); time.Now().Before(deadline); time.Sleep(pause) {
		if now, err := b.client.Country(); err != nil || now == wanted {
			return err
		}
	}
	return fmt.Errorf("the kernel has not taken the country %s; check wifi.country, and that wireless-regdb is installed", wanted)
}

// Listen has a prepared radio scan a channel. A later State has what it heard.
func (b *Borrower) Listen(s State, channel wifi.Channel) error {
	return b.client.Listen(s.Interface, channel)
}

// Join has a prepared radio leave any network, and start to join n. The error wraps wifi.ErrRefused if other options might do.
func (b *Borrower) Join(s State, n wifi.Network, options wifi.JoinOptions) error {
	if err := b.client.Leave(s.Interface); err != nil {
		return err
	}
	b.record(s).Joined = n
	b.journal.save()
	return b.client.Join(s.Interface, n, options)
}

// StayAwake turns power saving off.
func (b *Borrower) StayAwake(s State) error { return b.client.SetPowerSave(s.Interface, false) }
