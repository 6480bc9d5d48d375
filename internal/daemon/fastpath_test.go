package daemon

import (
	"slices"
	"testing"

	"meshd/internal/wire/sample"
)

func TestTheFastPathIsWantedFromAFastFlowUntilItHasLongEnded(t *testing.T) {
	loop := newFakeLoop(t)
	var policy sample.Policy
	var asked []bool
	f := newFastPath(loop.clock, loop.log, func() sample.Policy { return policy }, func(wanted bool) error {
		asked = append(asked, wanted)
		return nil
	})
	expect := func(level uint8, holds int, want ...bool) {
		t.Helper()
		policy.Rules = []sample.Rule{{Level: level}}
		f.follow()
		for range holds {
			loop.pass(fastPathHold)
		}
		if !slices.Equal(asked, want) {
			t.Fatalf("after %d holds at level %d, it has asked for %v", holds, level, asked)
		}
	}
	expect(fastLevel-1, 1)
	expect(fastLevel, 0, true)
	expect(0, 0, true)
	expect(fastLevel, 5, true)
	expect(0, 2, true, false)
	expect(fastLevel, 0, true, false, true)
}
