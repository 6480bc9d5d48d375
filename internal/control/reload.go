package control

import (
	"errors"
	"strings"
)

// Reload is the outcome of reading the config again.
type Reload struct {
	Changed      []string `json:"changed"`       // the keys whose new values now apply
	NeedsRestart []string `json:"needs_restart"` // the keys that keep their old values until then
	Errors       []string `json:"errors"`        // if there are any, nothing has changed
}

// Err lists the config's mistakes, or is nil if it was applied.
func (r *Reload) Err() error {
	if len(r.Errors) == 0 {
		return nil
	}
	return errors.New(strings.Join(r.Errors, "\n") + "\nthe config was not reloaded, and the old settings stay")
}

// ReloadText lays out the outcome of a reload for a person to read. It leaves the mistakes to Err.
func (s Snapshot) ReloadText() string {
	r := s.Reload
	if r.Err() != nil {
		return ""
	}
	text := wrap("", "Reloaded. "+choose(len(r.Changed) > 0, "Changed: "+strings.Join(r.Changed, ", ")+".", "Nothing has changed."))
	if len(r.NeedsRestart) > 0 {
		text += wrap("", "Restart meshd to change: "+strings.Join(r.NeedsRestart, ", ")+".")
	}
	return text
}
