package fastpath

import (
	"encoding/binary"

	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"
)

type register uint8

// A call takes its arguments in r1 to r5, spoils those, and returns in r0. The others survive it.
const (
	r0 register = iota
	r1
	r2
	r3
	r4
	_
	r6
	r7
	r8
	r9
	stack // points just past its end
)

// size is the width of a load or a store.
type size uint8

const (
	u8  size = unix.BPF_B
	u16 size = unix.BPF_H
	u32 size = unix.BPF_W
	u64 size = unix.BPF_DW
)

type label string

type instruction struct {
	code     uint8
	dst, src register
	offset   int16
	constant uint32
	to       label // of a jump, which link turns into the offset
}

// assembler writes the few eBPF instructions that the fast path needs. Operations and
// tests are the kernel's constants, such as BPF_ADD and BPF_JEQ.
type assembler struct {
	code   []instruction
	places map[label]int
}

func (a *assembler) add(i instruction) { a.code = append(a.code, i) }
func (a *assembler) here(name label)   { a.places[name] = len(a.code) }

func (a *assembler) load(s size, dst, base register, offset int16) {
	a.add(instruction{code: unix.BPF_LDX | unix.BPF_MEM | uint8(s), dst: dst, src: base, offset: offset})
}

// loadBig loads 32 bits that are in network order.
func (a *assembler) loadBig(dst, base register, offset int16) {
	a.load(u32, dst, base, offset)
	a.add(instruction{code: unix.BPF_ALU | unix.BPF_END | unix.BPF_TO_BE, dst: dst, constant: 32})
}

func (a *assembler) store(s size, base register, offset int16, src register) {
	a.add(instruction{code: unix.BPF_STX | unix.BPF_MEM | uint8(s), dst: base, src: src, offset: offset})
}

func (a *assembler) storeConstant(s size, base register, offset int16, value uint32) {
	a.add(instruction{code: unix.BPF_ST | unix.BPF_MEM | uint8(s), dst: base, offset: offset, constant: value})
}

// compute sets dst to dst op src, in 64 bits.
func (a *assembler) compute(op uint8, dst, src register) {
	a.add(instruction{code: unix.BPF_ALU64 | unix.BPF_X | op, dst: dst, src: src})
}

// computeConstant sets dst to dst op value, in 64 bits.
func (a *assembler) computeConstant(op uint8, dst register, value int32) {
	a.add(instruction{code: unix.BPF_ALU64 | unix.BPF_K | op, dst: dst, constant: uint32(value)})
}

// jumpIf compares the lower 32 bits of a register with a value.
func (a *assembler) jumpIf(r register, test uint8, value uint32, to label) {
	a.add(instruction{code: unix.BPF_JMP32 | unix.BPF_K | test, dst: r, constant: value, to: to})
}

// jumpIfRegister compares two whole registers.
func (a *assembler) jumpIfRegister(r register, test uint8, other register, to label) {
	a.add(instruction{code: unix.BPF_JMP | unix.BPF_X | test, dst: r, src: other, to: to})
}

func (a *assembler) jump(to label) { a.add(instruction{code: unix.BPF_JMP | unix.BPF_JA, to: to}) }

func (a *assembler) call(helper uint32) {
	a.add(instruction{code: unix.BPF_JMP | unix.BPF_CALL, constant: helper})
}

// exit ends the program with the verdict in r0.
func (a *assembler) exit() { a.add(instruction{code: unix.BPF_JMP | unix.BPF_EXIT}) }

// instructionSize is that of struct bpf_insn.
const instructionSize = 8

// link returns the program in the kernel's encoding.
func (a *assembler) link() (program []byte) {
	for at, i := range a.code {
		if i.to != "" {
			i.offset = int16(a.places[i.to] - at - 1)
		}
		registers := i.src<<4 | i.dst
		if cpu.IsBigEndian {
			registers = i.dst<<4 | i.src
		}
		program = binary.NativeEndian.AppendUint16(append(program, i.code, byte(registers)), uint16(i.offset))
		program = binary.NativeEndian.AppendUint32(program, i.constant)
	}
	return program
}
