// Package join keeps a node's radios on its Wi-Fi network, and reports on them
// whether or not it does. Drivers and D-Bus are slow, so a Keeper has a
// goroutine of its own. What to do next is decided by a pure machine for each radio.
package join

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"time"

	"meshd/internal/config"
	"meshd/internal/control"
	"meshd/internal/daemon/eventlog"
	"meshd/internal/kernel/wifi"
	"meshd/internal/kernel/wifi/radio"
	"meshd/internal/wire"
)

// Wish is what the daemon wants of its radios, as far as that can change while it runs.
type Wish struct {
	Interfaces []string // names and globs
	TakeInUse  bool
	// Reloads counts the reloads of the config. Each has a radio that was in use considered again.
	Reloads int
}

// Report is what a Keeper has found.
type Report struct {
	Radios   []control.Radio
	Troubles []string
}

// Env is how a Keeper reaches the daemon. Its functions are called from the Keeper's goroutine.
type Env struct {
	Log *eventlog.Log
	// Peopled returns the names of the interfaces on which the node has a neighbour.
	Peopled func() []string
	// Report is called whenever the report has changed.
	Report func(Report)
}

// Keeper keeps radios joined.
type Keeper struct {
	env      Env
	settings config.WiFi
	wishes   chan Wish

	// The rest belongs to Run's goroutine while that runs.
	host        *radio.Borrower
	wish        Wish
	kept        map[int]*kept // by interface index
	reported    Report
	failedReads int // in a row
}

// kept is one radio that should be joined.
type kept struct {
	*machine
	trouble error
	// inUse lasts until a reload. Otherwise meshd would seize a host's only link whenever its access point restarted.
	inUse error
	// logged is the cell that the log last showed it in, if announced.
	logged    wire.MAC
	announced bool
}

// Open returns a Keeper that has changed nothing yet. Its journal is the file at that path.
func Open(env Env, settings config.WiFi, journal string) (*Keeper, error) {
	host, err := radio.NewBorrower(journal)
	if err != nil {
		return nil, err
	}
	return &Keeper{env: env, settings: settings, wishes: make(chan Wish, 1), host: host}, nil
}

// Close gives the radios back. Run must have returned.
func (k *Keeper) Close() error { return k.host.Close() }

// Follow has the radios looked at soon. It never blocks, and only one goroutine may call it.
func (k *Keeper) Follow(w Wish) {
	select {
	case <-k.wishes:
	default:
	}
	k.wishes <- w
}

// Run works until stop is closed.
func (k *Keeper) Run(stop <-chan struct{}) {
	var due <-chan time.Time
	for {
		select {
		case <-stop:
			return
		case <-due:
		case w := <-k.wishes:
			if w.Reloads != k.wish.Reloads {
				for _, r := range k.kept {
					r.inUse = nil
				}
			}
			k.wish = w
		}
		due = nil
		if deadline := k.pass(); !deadline.IsZero() {
			due = time.After(time.Until(deadline))
		}
	}
}

// pass looks at every radio, takes one step with each, and returns when to look again, or zero for no hurry.
func (k *Keeper) pass() (deadline time.Time) {
	var wanted, peopled []string
	if k.settings.Joins() {
		wanted, peopled = k.wish.Interfaces, k.env.Peopled()
	}
	k.env.Log.Failure("cannot give a radio back as it was", k.host.GiveBackExcept(wanted))
	states, err := k.host.List(k.wish.Interfaces)
	if err != nil {
		return k.unreadable(err)
	}
	k.failedReads = 0
	var report Report
	before := k.kept
	k.kept = map[int]*kept{}
	for _, s := range states {
		if k.settings.Joins() {
			r := before[s.Index]
			if r == nil {
				r = &kept{machine: newMachine(k.settings.Network)}
			}
			k.kept[s.Index] = r
			if next := k.tend(r, s, !slices.Contains(peopled, s.Name)); deadline.IsZero() || !next.IsZero() && next.Before(deadline) {
				deadline = next
			}
			report.Troubles = append(report.Troubles, r.troubles(s.Name)...)
		}
		report.Radios = append(report.Radios, describe(s, k.host.IsOn(s, k.settings.Network), k.settings.Network))
	}
	for _, err := range k.host.Troubles() {
		report.Troubles = append(report.Troubles, err.Error())
	}
	k.report(report)
	return deadline
}

// unreadable says nothing of a first failure, since a radio may just have been unplugged. It returns when to try again.
func (k *Keeper) unreadable(err error) time.Time {
	if k.failedReads++; k.failedReads > 1 {
		k.report(Report{Troubles: []string{"cannot read the state of the radios: " + err.Error()}})
	}
	return time.Now().Add(doubled(shortestWait, k.failedReads-1, longestWait))
}

func (k *Keeper) report(r Report) {
	if !reflect.DeepEqual(r, k.reported) {
		k.reported = r
		k.env.Report(r)
	}
}

func (k *Keeper) tend(r *kept, s radio.State, alone bool) (deadline time.Time) {
	if r.inUse != nil {
		return time.Time{}
	}
	n := k.settings.Network
	seen := sight{
		ready: k.host.Has(s) && s.Link.Up && s.Mode == n.Mode, joined: k.host.IsOn(s, n), cell: s.Cell, alone: alone,
		heard: slices.DeleteFunc(slices.Clone(s.Heard), func(c wifi.Cell) bool { return c.Network != n }),
	}
	if seen.joined && !r.announced {
		k.host.SetCountry(k.settings.Country) // a radio that a killed run left joined is never prepared
	}
	k.announce(r, s, seen.joined)
	if seen.joined {
		r.trouble = nil
		if s.PowerSaving {
			r.trouble = k.host.StayAwake(s)
		}
	}
	o, deadline := r.step(time.Now(), seen)
	switch err := k.carryOut(o, r, s); {
	case err == nil:
	case o.verb == join && errors.Is(err, wifi.ErrRefused):
		if !r.refused(time.Now()) {
			r.trouble = err
		}
	default:
		r.trouble = err
		r.failed(time.Now())
	}
	return deadline
}

func (k *Keeper) carryOut(o order, r *kept, s radio.State) error {
	n := k.settings.Network
	switch o.verb {
	case prepare:
		if !k.wish.TakeInUse && !k.host.Has(s) {
			err := k.host.CheckUnused(s)
			if _, isInUse := errors.AsType[*radio.Obstacle](err); isInUse {
				r.inUse, r.trouble, r.machine = err, nil, newMachine(n)
				return nil
			} else if err != nil {
				return err
			}
		}
		k.host.SetCountry(k.settings.Country)
		return k.host.Prepare(s, n)
	case listen:
		// A radio that cannot scan still joins, and other nodes come to its cell.
		if err := k.host.Listen(s, n.Channel); err != nil {
			k.env.Log.Write(slog.LevelDebug, "cannot listen for other cells", slog.String("error", err.Error()))
		}
	case join:
		return k.host.Join(s, n, o.options)
	}
	return nil
}

// announce logs each change in where a radio is.
func (k *Keeper) announce(r *kept, s radio.State, joined bool) {
	n, name := k.settings.Network, slog.String("interface", s.Name)
	switch {
	case joined && (!r.announced || r.logged != s.Cell):
		attrs := []slog.Attr{name, slog.String("network", n.Name), slog.String("mode", string(n.Mode)), slog.Int("channel", int(n.Channel))}
		if n.Mode == wifi.ModeAdHoc {
			attrs = append(attrs, slog.String("cell", s.Cell.String()))
		}
		k.env.Log.Info("joined the Wi-Fi network", attrs...)
	case !joined && r.announced:
		k.env.Log.Info("off the Wi-Fi network, and joining it again", name)
	}
	r.announced, r.logged = joined, s.Cell
}

func (r *kept) troubles(name string) []string {
	switch {
	case r.inUse != nil:
		return []string{r.inUse.Error()}
	case r.trouble != nil:
		return []string{r.trouble.Error()}
	case r.struggling():
		return []string{fmt.Sprintf("%s does not stay on the network %q; stop what else uses the radio, such as iwd or ConnMan, "+
			`and see what "dmesg" says of its driver`, name, r.network.Name)}
	case r.cells.split():
		return []string{fmt.Sprintf("%s hears another cell of the network %q, and cannot reach the nodes in it; "+
			"if the cells do not merge within minutes, start those nodes with --join", name, r.network.Name)}
	}
	return nil
}
