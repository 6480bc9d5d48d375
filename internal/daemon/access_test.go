package daemon

import (
	"slices"
	"testing"

	"meshd/internal/kernel/firewall"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

func TestAnOpenMeshHasAnAccessListOnlyForFoes(t *testing.T) {
	l, neighbors := newFakeLoop(t), []wire.MAC{{2}}
	var denied []int
	a := accessControl{log: l.log, warnings: l.warnings, setAccess: func(access firewall.Access) error {
		denied = append(denied, len(access.Denied))
		return nil
	}}
	for _, refused := range [][]output.Station{nil, {{MAC: neighbors[0]}}, nil, nil} {
		a.update(neighbors, refused, false)
	}
	if !slices.Equal(denied, []int{1, 0}) {
		t.Errorf("the kernel was given lists that deny %v senders", denied)
	}
}

func TestAClosedMeshWithoutAnAccessListWarns(t *testing.T) {
	l := newFakeLoop(t)
	a := accessControl{log: l.log, warnings: l.warnings, closed: true, setAccess: func(firewall.Access) error { return firewall.ErrUnsupported }}
	if a.update(nil, nil, false); !mentions(l.warnings.all(), "not kept out") {
		t.Errorf("the warnings are %q", l.warnings.all())
	}
}
