package daemon

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

func TestATroubleIsLoggedOnceAndStrangersCannotFillTheLog(t *testing.T) {
	var out strings.Builder
	w := warnings{log: eventlog.New(&out, slog.LevelInfo)}
	lasting := trouble.Unaccepted{Behind: wire.NodeID{1}}
	for n := range 250 {
		stranger := trouble.OtherMeshKey{Neighbor: trouble.Neighbor{MAC: wire.MAC{2, 0, 0, 0, 0, byte(n)}}}
		w.follow([]trouble.Trouble{lasting, stranger}, func(wire.NodeID) wire.Name { return wire.Name(fmt.Sprint("renamed-", n)) })
	}
	if len(w.all()) != 2 {
		t.Errorf("the warnings are %q", w.all())
	}
	if w.follow(nil, nil); len(w.all()) > 0 {
		t.Errorf("the warnings %q outlast their troubles", w.all())
	}
	must(t, w.log.Close())
	if log := out.String(); strings.Count(log, "renamed-") != 1 || strings.Count(log, "\n") > 25 {
		t.Errorf("the log is:\n%s", log)
	}
}
