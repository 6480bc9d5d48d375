package radio

import (
	"errors"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi"
	"meshd/internal/kernel/wifi/manager"
)

// GiveBackExcept restores each radio that was taken and matches none of the names or globs.
// With none, it restores the country too. It tries every step once, whatever fails.
func (b *Borrower) GiveBackExcept(patterns []string) error {
	var errs []error
	if slices.ContainsFunc(b.journal.Loans, func(l *loan) bool { return !l.matches(patterns) }) {
		present, err := b.List([]string{"*"})
		if err != nil {
			return err
		}
		for _, s := range present {
			if l := b.journal.find(s.Interface); l != nil && !l.matches(patterns) {
				errs = append(errs, b.restore(s, l))
			}
		}
		b.journal.Loans = slices.DeleteFunc(b.journal.Loans, func(l *loan) bool { return !l.matches(patterns) })
		b.journal.save()
	}
	if len(patterns) == 0 && (b.journal.Country != "" || b.journal.loadErr != nil) {
		if b.journal.Country != "" {
			errs = append(errs, b.client.RequestCountry(b.journal.Country))
		}
		b.journal.Country = ""
		b.journal.save()
	}
	return errors.Join(errs...)
}

func (l *loan) matches(patterns []string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		ok, _ := path.Match(pattern, l.Name)
		return ok
	})
}

// restore tells the managers last, so that they find the radio as they left it.
func (b *Borrower) restore(s State, l *loan) error {
	errs := []error{b.restoreInterface(s, l)}
	if l.Blocked && s.own.Phy != "" {
		errs = append(errs, s.own.SetSoft(true))
	}
	for _, sw := range s.platform {
		if slices.Contains(l.Platform, sw.Device) {
			errs = append(errs, sw.SetSoft(true))
		}
	}
	if l.NetworkManager {
		errs = append(errs, manager.NetworkManager(s.Name).Resume())
	}
	if l.Supplicant {
		errs = append(errs, manager.Supplicant(s.Name).Resume())
	}
	return errors.Join(errs...)
}

func (b *Borrower) restoreInterface(s State, l *loan) error {
	if l.Mode == wifi.ModeOther {
		return b.client.SetUp(s.Interface, false)
	}
	if err := b.setMode(s.Interface, l.Mode); err != nil {
		return err
	}
	var errs []error
	if l.Up {
		errs = append(errs, b.raise(s, l))
	}
	if l.PowerSave != s.powerSaveSet {
		errs = append(errs, b.client.SetPowerSave(s.Interface, l.PowerSave))
	}
	return errors.Join(errs...)
}

// raise brings the interface up, and back into the ad-hoc cell that it was in.
// An 802.11s mesh cannot be joined again, since the kernel never told its name.
func (b *Borrower) raise(s State, l *loan) error {
	err := b.client.SetUp(s.Interface, true)
	if errors.Is(err, unix.ERFKILL) {
		return nil // Someone has switched the radio off since.
	}
	if err != nil || l.AdHoc.Channel == 0 {
		return err
	}
	err = b.client.Join(s.Interface, l.AdHoc.Network, wifi.JoinOptions{HT: l.AdHoc.HT, Cell: l.Cell})
	if errors.Is(err, wifi.ErrRefused) {
		return b.client.Join(s.Interface, l.AdHoc.Network, wifi.JoinOptions{})
	}
	return err
}
