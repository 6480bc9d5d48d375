package tap

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// Trouble is the warning for a tap that cannot be opened or set. It leaves out
// all that differs between two attempts, so that it is logged only once.
func Trouble(interfaceName string, err error) string {
	cause, fix := err.Error(), `"meshd doctor" checks the privileges and the interface`
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		cause = errno.Error()
	}
	switch {
	case errors.Is(err, unix.ENOMEM):
		cause, fix = "the kernel has no room for its filter", "run: sysctl -w net.core.optmem_max=131072"
	case errors.Is(err, unix.EMFILE):
		fix = "raise meshd's limit on open files (LimitNOFILE, or ulimit -n)"
	}
	return fmt.Sprintf("the tap on %s does not work (%s), so this node cannot watch plain IP and wraps its own traffic; %s",
		interfaceName, cause, fix)
}

// SetUnopened takes the Trouble of each tap that should be in the Set, but could not be opened.
func (s *Set) SetUnopened(troubles []string) {
	s.unopened = troubles
	s.reportTroubles()
}

// reportTroubles tells the operator which taps do not work, and the node whether all do.
func (s *Set) reportTroubles() {
	troubles := slices.Clone(s.unopened)
	for _, t := range s.taps {
		if t.stale() {
			troubles = append(troubles, Trouble(t.name, t.refusal))
		}
	}
	if slices.Equal(troubles, s.troubles) {
		return
	}
	was, tapped := len(s.troubles) == 0, len(troubles) == 0
	s.troubles = troubles
	s.env.Warn(troubles...)
	if tapped { // the taps may not have been drained since they last missed a packet
		s.env.Node.CaptureLost(s.env.Clock.Now())
	}
	if tapped != was {
		s.env.Node.SetTapped(s.env.Clock.Now(), tapped)
	}
}
