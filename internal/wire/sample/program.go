package sample

import (
	"math"
	"slices"

	"golang.org/x/net/bpf"
)

type label string

// rejected is where a frame is rejected. It is the only label that a program need not place.
const rejected label = "rejected"

// program assembles classic BPF, with forward jumps to labels. An instruction
// that skips by a number must not skip a jumpIf or a rejectIf, whose length link decides.
type program struct{ steps []step }

// A step is an instruction, the place of a label, or a jump.
type step struct {
	instruction bpf.Instruction
	place, to   label
	condition   *bpf.JumpIf // of a jump; nil for always
}

func (p *program) add(code ...bpf.Instruction) {
	for _, instruction := range code {
		p.steps = append(p.steps, step{instruction: instruction})
	}
}

func (p *program) here(name label) { p.steps = append(p.steps, step{place: name}) }
func (p *program) jump(to label)   { p.steps = append(p.steps, step{to: to}) }

func (p *program) jumpIf(test bpf.JumpTest, value uint32, to label) {
	p.steps = append(p.steps, step{to: to, condition: &bpf.JumpIf{Cond: test, Val: value}})
}

func (p *program) rejectIf(test bpf.JumpTest, value uint32) { p.jumpIf(test, value, rejected) }

// link assembles from the end, so that each jump's distance is known. A conditional
// jump reaches only 255 instructions. One that must go further is a skip over a long jump.
func (p *program) link() []bpf.Instruction {
	var code []bpf.Instruction // last first
	fromEnd := map[label]int{}
	for _, s := range slices.Backward(p.steps) {
		target, placed := fromEnd[s.to]
		distance := len(code) - target
		switch {
		case s.place != "":
			fromEnd[s.place] = len(code)
		case s.instruction != nil:
			code = append(code, s.instruction)
		case s.condition == nil:
			code = append(code, bpf.Jump{Skip: uint32(distance)})
		case placed && distance <= math.MaxUint8:
			code = append(code, bpf.JumpIf{Cond: s.condition.Cond, Val: s.condition.Val, SkipTrue: uint8(distance)})
		default:
			// A return in place of the long jump would be refused: the kernel's check
			// for unset scratch words runs on through a return, into the code behind it.
			var onward bpf.Instruction = bpf.Jump{Skip: uint32(distance)}
			if !placed {
				onward = bpf.RetConstant{Val: 0}
			}
			code = append(code, onward)
			fromEnd[s.to] = len(code) // earlier jumps can share it
			code = append(code, bpf.JumpIf{Cond: s.condition.Cond, Val: s.condition.Val, SkipFalse: 1})
		}
	}
	slices.Reverse(code)
	return code
}

func constant(op bpf.ALUOp, value uint32) bpf.Instruction {
	return bpf.ALUOpConstant{Op: op, Val: value}
}

func (p *program) fetch(scratch int) { p.add(bpf.LoadScratch{Dst: bpf.RegA, N: scratch}) }
func (p *program) store(scratch int) { p.add(bpf.StoreScratch{Src: bpf.RegA, N: scratch}) }

func (p *program) set(scratch int, value uint32) {
	p.add(bpf.LoadConstant{Dst: bpf.RegA, Val: value})
	p.store(scratch)
}

// sum sets a scratch word to another plus a constant.
func (p *program) sum(scratch, base int, value uint32) {
	p.fetch(base)
	p.add(constant(bpf.ALUOpAdd, value))
	p.store(scratch)
}

// load reads the frame into A, at an offset from the one that a scratch word holds.
func (p *program) load(base int, offset uint32, size int) {
	p.add(bpf.LoadScratch{Dst: bpf.RegX, N: base}, bpf.LoadIndirect{Off: offset, Size: size})
}

// with combines A and a scratch word into A.
func (p *program) with(op bpf.ALUOp, scratch int) {
	p.add(bpf.LoadScratch{Dst: bpf.RegX, N: scratch}, bpf.ALUOpX{Op: op})
}

// scramble sets A to mix(state, A).
func (p *program) scramble() {
	p.with(bpf.ALUOpXor, state)
	p.add(constant(bpf.ALUOpMul, multiplier), bpf.TAX{}, constant(bpf.ALUOpShiftRight, 15), bpf.ALUOpX{Op: bpf.ALUOpXor})
}

// mix sets state to mix(state, A).
func (p *program) mix() {
	p.scramble()
	p.store(state)
}

func (p *program) mixWords(base int, offset, count uint32) {
	for i := range count {
		p.load(base, offset+4*i, 4)
		p.mix()
	}
}
