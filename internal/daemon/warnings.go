package daemon

import (
	"log/slog"
	"slices"

	"meshd/internal/daemon/eventlog"
)

// topic is a part of the daemon that can be in trouble.
type topic int

const (
	aboutConfig topic = iota
	aboutInterfaces
	aboutTaps
	aboutHost
	aboutAccess
	aboutKey
	aboutMeshKey
	aboutDisk
	aboutLedger
	aboutBattery
	topics
)

// warnings are the troubles that last. Each is logged when it begins, and is in the status until it ends.
type warnings struct {
	log      *eventlog.Log
	standing [topics][]string
}

// set replaces a topic's warnings.
func (w *warnings) set(about topic, sentences ...string) {
	for _, sentence := range sentences {
		if !slices.Contains(w.standing[about], sentence) {
			w.log.Write(slog.LevelWarn, sentence)
		}
	}
	w.standing[about] = sentences
}

func (w *warnings) all() []string { return slices.Concat(w.standing[:]...) }
