package poll

import (
	"fmt"
	"os"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// SetBatch moves the process's threads from the ordinary scheduling policy to SCHED_BATCH, or back, and reports
// whether it moved any. A batch thread has the same share of the processor, but its waking interrupts no other.
func SetBatch(on bool) (moved bool, err error) {
	from, to := uintptr(unix.SCHED_NORMAL), uintptr(unix.SCHED_BATCH)
	if !on {
		from, to = to, from
	}
	for again := true; again; { // a thread that starts meanwhile may inherit the old policy
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return moved, err
		}
		again = false
		for _, thread := range threads {
			id, _ := strconv.Atoi(thread.Name())
			if policy, _, _ := unix.RawSyscall(unix.SYS_SCHED_GETSCHEDULER, uintptr(id), 0, 0); policy != from {
				continue
			}
			var priority int32
			_, _, errno := unix.RawSyscall(unix.SYS_SCHED_SETSCHEDULER, uintptr(id), to, uintptr(unsafe.Pointer(&priority)))
			if errno != 0 && errno != unix.ESRCH {
				return moved, fmt.Errorf("sched_setscheduler: %w", errno)
			}
			moved, again = true, true
		}
	}
	return moved, nil
}
