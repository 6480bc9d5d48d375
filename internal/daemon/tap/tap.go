// Package tap runs the captures through which the node sees what the kernel
// forwards and what its neighbours send. All of it belongs to the daemon's loop.
package tap

import (
	"slices"

	"golang.org/x/net/bpf"

	"meshd/internal/kernel/ether"
	"meshd/internal/wire/sample"
)

// Socket is a packet capture, as ether.Tap is.
type Socket interface {
	FD() int
	Read() ([]ether.Capture, error)
	Dropped() uint64
	SetFilter(program []bpf.Instruction) error
	Pause() error
	Resume() error
	Close() error
}

// Tap is a capture whose filter follows the node's sampling policy, once it is in a Set.
type Tap struct {
	name     string // of the interface
	socket   Socket
	prologue []bpf.Instruction
	observe  func(ether.Capture)

	policy    sample.Policy // as last applied
	overflows uint64        // when last read
	refusal   error         // why the latest policy could not be applied
	broken    bool
}

// New returns a Tap that passes each capture to observe. The prologue is the
// start of its filter, and finds the packet behind the link's own headers.
func New(interfaceName string, socket Socket, prologue []bpf.Instruction, observe func(ether.Capture)) *Tap {
	return &Tap{name: interfaceName, socket: socket, prologue: prologue, observe: observe}
}

// Broken reports whether the socket has failed, so that the owner must replace the Tap.
func (t *Tap) Broken() bool { return t.broken }

// stale reports whether the kernel refused the latest policy, so that samples are missed.
func (t *Tap) stale() bool { return t.refusal != nil }

// filtersBy reports whether the kernel already has the filter for policy.
func (t *Tap) filtersBy(policy sample.Policy) bool {
	installed := t.policy.Prefix4.IsValid() && !t.stale()
	return installed && t.policy.Default == policy.Default && slices.Equal(t.policy.Rules, policy.Rules)
}
