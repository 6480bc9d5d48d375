package ether

import (
	"encoding/binary"
	"fmt"
	"math"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/wire"
)

// MaxListed is the most MACs that an Admission may name. Before Linux 6.9 a
// socket has 20 KiB for options, and the old and new filters must both fit.
const MaxListed = 128

// Admission says whose frames the kernel passes to a Socket, so that a flood
// costs the daemon nothing. The zero value admits everyone.
type Admission struct {
	// Ignored senders get a random one in IgnoredOneIn frames through, from
	// which their rate can be told. 0 lets none through.
	Ignored      []wire.MAC
	IgnoredOneIn uint32
	// Known senders always get through, unless they are also ignored.
	Known []wire.MAC
	// StrangersOneIn lets a random one in so many frames through from all
	// other senders. 0 and 1 let them all through.
	StrangersOneIn uint32
}

func (a Admission) validate() error {
	if n := len(a.Ignored) + len(a.Known); n > MaxListed {
		return fmt.Errorf("the filter names %d MACs; the most is %d", n, MaxListed)
	}
	return nil
}

func (a Admission) program() []bpf.Instruction {
	program := []bpf.Instruction{
		// A promiscuous interface hands other hosts' frames to every socket.
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpLessOrEqual, Val: unix.PACKET_BROADCAST, SkipTrue: 1},
		reject,
		// The kernel expands each load from the frame into a dozen
		// instructions, so the sender is loaded once: into X and M[0].
		bpf.LoadAbsolute{Off: 6, Size: 2},
		bpf.TAX{},
		bpf.LoadAbsolute{Off: 8, Size: 4},
		bpf.StoreScratch{Src: bpf.RegA, N: 0},
	}
	program = appendSenders(program, a.Ignored, oneIn(a.IgnoredOneIn))
	if a.StrangersOneIn > 1 {
		program = appendSenders(program, a.Known, oneIn(1))
	}
	return append(program, oneIn(max(a.StrangersOneIn, 1))...)
}

var accept, reject = bpf.RetConstant{Val: math.MaxInt32}, bpf.RetConstant{Val: 0}

// oneIn ends a program by accepting a random one in n frames, or none if n is 0.
func oneIn(n uint32) []bpf.Instruction {
	switch n {
	case 0:
		return []bpf.Instruction{reject}
	case 1:
		return []bpf.Instruction{accept}
	default:
		return []bpf.Instruction{
			bpf.LoadExtension{Num: bpf.ExtRand},
			bpf.JumpIf{Cond: bpf.JumpLessOrEqual, Val: math.MaxUint32 / n, SkipTrue: 1},
			reject,
			accept,
		}
	}
}

func appendSenders(program []bpf.Instruction, senders []wire.MAC, verdict []bpf.Instruction) []bpf.Instruction {
	skip := uint8(len(verdict))
	for _, mac := range senders {
		program = append(program,
			bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: binary.BigEndian.Uint32(mac[2:]), SkipTrue: skip + 3},
			bpf.TXA{},
			bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(binary.BigEndian.Uint16(mac[:2])), SkipTrue: skip},
		)
		program = append(append(program, verdict...), bpf.LoadScratch{Dst: bpf.RegA, N: 0})
	}
	return program
}
