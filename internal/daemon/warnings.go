package daemon

import (
	"log/slog"
	"slices"

	"meshd/internal/control"
	"meshd/internal/daemon/eventlog"
	"meshd/internal/proto/trouble"
)

// topic is a part of the daemon that can be in trouble.
type topic int

const (
	aboutConfig topic = iota
	aboutInterfaces
	aboutRadios
	aboutSockets // of the links over UDP
	aboutPeers
	aboutTaps
	aboutHost
	aboutAccess
	aboutSharing
	aboutKey
	aboutMeshKey
	aboutDisk
	aboutLedger
	aboutBattery
	aboutResolver
	aboutResolved
	aboutMesh // the troubles that the core has noticed
	topics
)

// warnings are the troubles that last. Each is logged when it begins, and is in the status until it ends.
type warnings struct {
	log      *eventlog.Log
	standing [topics][]string
	troubles []trouble.Trouble // what standing[aboutMesh] words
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

// follow replaces the core's troubles. Strangers can cause some of them, each with a sentence
// of its own, so the log's rate limit applies to a whole kind.
func (w *warnings) follow(troubles []trouble.Trouble, name control.Directory) {
	sentences := make([]string, len(troubles))
	for i, t := range troubles {
		if sentences[i] = control.Warning(t, name); !slices.Contains(w.troubles, t) {
			w.log.WriteAs(string(t.Kind()), slog.LevelWarn, sentences[i])
		}
	}
	w.troubles, w.standing[aboutMesh] = troubles, sentences
}
