package link

import (
	"time"

	"meshd/internal/proto/output"
	"meshd/internal/proto/trouble"
)

// A mesh key is named only when the handshake has failed in more than one round, since anyone
// in range can forge a greeting. Every hello starts a round, so silence means that the node has gone.
const (
	keyFailures = 3
	keySpan     = time.Second
	keyMemory   = 30 * time.Second
)

// suspectMeshKey notes that a station has echoed our nonce under a wrong tag.
func (t *Table) suspectMeshKey(ifc *Neighborhood, s output.Station) {
	unlinked := func() bool { return t.byStation[s] == nil || !t.byStation[s].Up() }
	if !unlinked() {
		t.byStation[s].Probe() // the neighbour may have restarted with another key, and then does not answer
		return
	}
	t.Troubles.Report(
		trouble.OtherMeshKey{Neighbor: trouble.Neighbor{MAC: s.MAC, Interface: ifc.Name}, Closed: t.Keys.Closed()},
		trouble.Terms{Times: keyFailures, Span: keySpan, Lasts: keyMemory, While: unlinked})
}
