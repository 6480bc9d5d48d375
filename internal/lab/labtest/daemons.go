package labtest

import (
	"testing"

	"meshd/internal/control"
	"meshd/internal/lab"
)

// Start runs meshd on a node, with its numbered address, and waits until it is ready.
func Start(t testing.TB, node *lab.Node, options lab.DaemonOptions) {
	t.Helper()
	options.Binary, options.Numbered = Meshd(t), true
	daemon, err := node.StartDaemon(options)
	Must(t, err)
	Must(t, daemon.AwaitReady(t.Context()))
}

// StartRest is Start for every node that has had no daemon, with those KEY=VALUE settings.
func StartRest(t testing.TB, l *lab.Lab, settings ...string) {
	t.Helper()
	Must(t, l.StartDaemons(t.Context(), lab.DaemonOptions{Binary: Meshd(t), Numbered: true, Set: settings}))
}

// Look asks a node's daemon for a snapshot.
func Look(t testing.TB, node *lab.Node) control.Snapshot {
	t.Helper()
	snapshot, err := control.Fetch(t.Context(), node.Socket())
	Must(t, err)
	return snapshot
}
