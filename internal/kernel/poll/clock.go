package poll

import (
	"time"

	"golang.org/x/sys/unix"
)

// Boottime returns the time since boot. Unlike Go's monotonic clock it runs
// during a suspend, and unlike the wall clock it never jumps.
func Boottime() time.Duration { return read(unix.CLOCK_BOOTTIME) }

// Suspended returns how long the machine has slept since boot. It comes from
// two readings, so a pre-emption between them adds jitter: take only a rise
// of a second or so for a suspend.
func Suspended() time.Duration {
	awake := read(unix.CLOCK_MONOTONIC)
	return Boottime() - awake
}

func read(clock int32) time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(clock, &now) // every kernel that Go supports has both clocks
	return time.Duration(now.Nano())
}
