package rig

import (
	"testing"

	"golang.org/x/sys/unix"
)

// KeepOrder ties the calling thread to one processor, on which a veth keeps frames in order.
func KeepOrder(t *testing.T) {
	t.Helper()
	var allowed, one unix.CPUSet
	Must(t, unix.SchedGetaffinity(0, &allowed))
	for cpu := 0; one.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	Must(t, unix.SchedSetaffinity(0, &one))
}
