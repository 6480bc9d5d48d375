package poll

import (
	"os"
	"strconv"
	"testing"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/lab/need"
)

func TestEveryThreadChangesItsPolicy(t *testing.T) {
	if attr, err := unix.SchedGetAttr(0, 0); err != nil || attr.Policy != unix.SCHED_NORMAL {
		need.Skip(t, "the tests do not run under the ordinary scheduling policy")
	}
	for _, step := range []struct {
		on, moves bool
		policy    uint32
	}{{true, true, unix.SCHED_BATCH}, {true, false, unix.SCHED_BATCH}, {false, true, unix.SCHED_NORMAL}} {
		if moved, err := SetBatch(step.on); moved != step.moves || err != nil {
			t.Fatalf("%+v: moved is %v: %v", step, moved, err)
		}
		threads, err := os.ReadDir("/proc/self/task")
		rig.Must(t, err)
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name())
			if attr, err := unix.SchedGetAttr(id, 0); err == nil && attr.Policy != step.policy {
				t.Errorf("%+v: thread %d has the policy %d", step, id, attr.Policy)
			}
		}
	}
}
