package daemon

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"meshd/internal/proto"
)

func TestSavesAreSpacedOutAndRetried(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, writes, diskErr := newFakeLoop(t), 0, errors.New("the disk is full")
		s := startSaver(l.clock, l.mailbox, l.warnings, func(time.Time) proto.Saved { return proto.Saved{} }, func(proto.Saved) error {
			if writes++; writes == 1 {
				return diskErr
			}
			return nil
		})
		expect := func(after time.Duration, wantWrites, wantWarnings int) {
			t.Helper()
			l.pass(after)
			synctest.Wait()
			if l.settle(); writes != wantWrites || len(l.warnings.all()) != wantWarnings {
				t.Errorf("%d writes and the warnings %q; want %d and %d", writes, l.warnings.all(), wantWrites, wantWarnings)
			}
		}
		s.soon()
		expect(0, 1, 1)
		expect(savePause-time.Second, 1, 1)
		expect(time.Second, 2, 0)
		l.mailbox.Close()
		if must(t, s.close()); writes != 3 {
			t.Error("the state was not saved at the end")
		}
	})
}
