package sample

import "golang.org/x/net/bpf"

type label string

// program assembles classic BPF, with jumps to labels. A conditional jump
// reaches only 255 instructions, so each is a skip over a long jump.
type program struct {
	code   []bpf.Instruction
	labels map[label]int
	jumps  []jump
}

type jump struct {
	from int
	to   label
}

func (p *program) add(code ...bpf.Instruction) { p.code = append(p.code, code...) }

func (p *program) here(name label) {
	if p.labels == nil {
		p.labels = map[label]int{}
	}
	p.labels[name] = len(p.code)
}

func (p *program) jump(to label) {
	p.jumps = append(p.jumps, jump{len(p.code), to})
	p.add(bpf.Jump{})
}

func (p *program) jumpIf(test bpf.JumpTest, value uint32, to label) {
	p.add(bpf.JumpIf{Cond: test, Val: value, SkipFalse: 1})
	p.jump(to)
}

func (p *program) rejectIf(test bpf.JumpTest, value uint32) {
	p.add(bpf.JumpIf{Cond: test, Val: value, SkipFalse: 1}, bpf.RetConstant{Val: 0})
}

func (p *program) link() []bpf.Instruction {
	for _, j := range p.jumps {
		p.code[j.from] = bpf.Jump{Skip: uint32(p.labels[j.to] - j.from - 1)}
	}
	return p.code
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
