package sample

import (
	"net/netip"

	"golang.org/x/net/bpf"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// MaxRules is how many flows can have a rule of their own. It keeps the
// program within the memory that older kernels allow a socket. So does reading
// the frame seldom: the kernel turns each read into eight instructions.
const MaxRules = 16

// SnapLength is how much of a frame the filter captures: enough for the
// largest body behind any headers.
const SnapLength = largestBody + 512

// LargestWhole is the size of packet from which a capture may be cut short.
const LargestWhole = largestBody

// Policy is how a node samples all that its taps see.
type Policy struct {
	Prefix4, Prefix6 netip.Prefix // plain packets to anywhere else are ignored
	Rules            []Rule
	Default          Rule
	// Paused asks for the taps to be taken out of the kernel's path altogether.
	Paused bool
}

// The filter's scratch words.
const (
	network   = iota // offset of the IP or meshd header
	transport        // offset of the transport header
	length           // of the transport, then of TCP's payload
	protocol
	flowEnd // offset of the last two words that name the flow
	state   // of the hash
	key
	mask  // 2^Level - 1
	whole // Rule.Whole, in the low half
	extra
)

// EthernetPrologue starts a filter for a tap on the interface with that
// address. It leaves out meshd's frames to and from this node, which the
// daemon handles anyway.
func EthernetPrologue(own wire.MAC) []bpf.Instruction {
	var p program
	p.add(bpf.LoadAbsolute{Off: 12, Size: 2})
	p.jumpIf(bpf.JumpNotEqual, uint32(wire.EtherMesh), "watch")
	for i, next := range []label{"source", "watch"} {
		p.add(bpf.LoadAbsolute{Off: uint32(6 * i), Size: 4})
		p.jumpIf(bpf.JumpNotEqual, word(own[:], 0), next)
		p.add(bpf.LoadAbsolute{Off: uint32(6*i + 2), Size: 4})
		p.rejectIf(bpf.JumpEqual, word(own[:], 2))
		p.here(next)
	}
	p.add(bpf.LoadConstant{Dst: bpf.RegX, Val: 14}, bpf.LoadAbsolute{Off: 12, Size: 2})
	return p.link()
}

// Filter returns a classic BPF program that passes the frames which the policy
// picks. The prologue must leave the EtherType in A, and the offset of what
// follows it in X.
func Filter(prologue []bpf.Instruction, policy Policy) []bpf.Instruction {
	var p program
	p.add(prologue...)
	p.add(bpf.StoreScratch{Src: bpf.RegX, N: network})
	p.add(bpf.LoadConstant{Dst: bpf.RegX, Val: 0}, bpf.StoreScratch{Src: bpf.RegX, N: state})
	p.jumpIf(bpf.JumpEqual, uint32(wire.EtherIPv4), "ipv4")
	p.jumpIf(bpf.JumpEqual, uint32(wire.EtherIPv6), "ipv6")
	p.rejectIf(bpf.JumpNotEqual, uint32(wire.EtherMesh))
	p.mesh()
	p.ipv4(policy.Prefix4)
	p.ipv6(policy.Prefix6)
	p.rules(policy)
	p.dispatch()
	p.datagram()
	p.tcp()
	p.decide()
	p.here(rejected)
	p.add(bpf.RetConstant{Val: 0})
	return p.link()
}

// buckets is how many bits Rule.Whole has.
const buckets = 16

// wrapped stands in for the IP protocol of a meshd frame, whose one hashed word is in extra.
const wrapped = 256

// mesh, ipv4 and ipv6 each fill the scratch words, and go on to rules.
func (p *program) mesh() {
	p.set(protocol, wrapped)
	p.store(transport) // unused, but the kernel refuses a program that might read a word unset
	p.store(length)
	p.load(network, wire.TokenOffset, 4)
	p.store(extra)
	p.load(network, 1, 1)
	p.jumpIf(bpf.JumpEqual, uint32(wire.KindWatched), "default")
	p.rejectIf(bpf.JumpNotEqual, uint32(wire.KindData))
	p.load(network, wire.NumberOffset, 4)
	p.store(extra)
	p.sum(flowEnd, network, wire.StreamOffset)
	p.jump("rules")
}

func (p *program) ipv4(prefix netip.Prefix) {
	p.here("ipv4")
	p.requireWithin(prefix, 16)
	p.load(network, 0, 4)
	p.store(length)
	p.add(constant(bpf.ALUOpShiftRight, 24), constant(bpf.ALUOpSub, 0x45)) // version, and words of header
	p.rejectIf(bpf.JumpGreaterThan, 0x4f-0x45)
	p.add(constant(bpf.ALUOpMul, 4), constant(bpf.ALUOpAdd, ip.Header4))
	p.store(extra)
	p.with(bpf.ALUOpAdd, network)
	p.store(transport)
	p.fetch(length)
	p.add(constant(bpf.ALUOpAnd, 0xffff))
	p.deduct(extra)
	p.load(network, 4, 4)
	p.rejectIf(bpf.JumpBitsSet, 0x1fff)
	p.add(constant(bpf.ALUOpShiftRight, 16))
	p.store(extra)
	p.load(network, 9, 1)
	p.store(protocol)
	p.sum(flowEnd, network, 12)
	p.jump("rules")
}

func (p *program) ipv6(prefix netip.Prefix) {
	p.here("ipv6")
	p.requireWithin(prefix, 24)
	p.load(network, 0, 1)
	p.add(constant(bpf.ALUOpShiftRight, 4))
	p.rejectIf(bpf.JumpNotEqual, 6)
	p.set(extra, 0)
	p.mixWords(network, 8, 6)
	p.sum(flowEnd, network, 32)
	p.sum(transport, network, ip.Header6)
	p.load(network, 4, 2)
	p.store(length)
	p.load(network, 6, 1)
	p.store(protocol)
	p.jumpIf(bpf.JumpNotEqual, uint32(ip.Fragment6), "rules")
	p.load(transport, 0, 4)
	p.rejectIf(bpf.JumpBitsSet, 0xfff8)
	p.add(constant(bpf.ALUOpShiftRight, 24))
	p.store(protocol)
	p.sum(transport, transport, ip.FragmentHeader6)
	p.fetch(length)
	p.rejectIf(bpf.JumpLessThan, ip.FragmentHeader6)
	p.add(constant(bpf.ALUOpSub, ip.FragmentHeader6))
	p.store(length)
}

// deduct sets length to A less the header size in a scratch word, and rejects a packet that is shorter.
func (p *program) deduct(header int) {
	p.with(bpf.ALUOpSub, header)
	p.rejectIf(bpf.JumpGreaterThan, 0xffff)
	p.store(length)
}

func (p *program) requireWithin(prefix netip.Prefix, offset uint32) {
	bytes := prefix.Masked().Addr().AsSlice()
	for i := 0; 8*i < prefix.Bits(); i += 4 {
		p.load(network, offset+uint32(i), 4)
		if hostBits := 32 - prefix.Bits() + 8*i; hostBits > 0 {
			p.add(constant(bpf.ALUOpAnd, ^uint32(0)<<hostBits))
		}
		p.rejectIf(bpf.JumpNotEqual, word(bytes, i))
	}
}

// rules completes the name of the flow in state, looks it up, and sets key, mask and whole.
func (p *program) rules(policy Policy) {
	choose := func(rule Rule) {
		packed := uint32(rule.Level)<<buckets | uint32(rule.Whole) // one constant, to keep each rule short
		p.add(bpf.LoadConstant{Dst: bpf.RegX, Val: rule.Key}, bpf.LoadConstant{Dst: bpf.RegA, Val: packed})
	}
	p.here("rules")
	p.mixWords(flowEnd, 0, 2)
	for _, rule := range policy.Rules {
		p.add(bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(rule.Flow), SkipTrue: 3})
		choose(rule)
		p.jump("chosen")
	}
	p.here("default")
	choose(policy.Default)
	p.here("chosen")
	p.store(whole)
	p.add(bpf.StoreScratch{Src: bpf.RegX, N: key}, bpf.StoreScratch{Src: bpf.RegX, N: state})
	p.add(constant(bpf.ALUOpShiftRight, buckets), bpf.TAX{}, bpf.LoadConstant{Dst: bpf.RegA, Val: 1},
		bpf.ALUOpX{Op: bpf.ALUOpShiftLeft}, constant(bpf.ALUOpSub, 1))
	p.store(mask)
}

// dispatch is the twin of Rule.Data, Rule.PicksToken and Rule.IP. It falls through for a datagram.
func (p *program) dispatch() {
	p.fetch(protocol)
	p.jumpIf(bpf.JumpEqual, wrapped, "last")
	p.mixWords(transport, 0, 1)
	p.bucket()
	p.fetch(protocol)
	p.jumpIf(bpf.JumpEqual, uint32(ip.TCP), "tcp")
}

// bucket is the twin of Rule.For. A holds the hash of the key and the transport's first word.
func (p *program) bucket() {
	p.add(constant(bpf.ALUOpShiftRight, bucketShift), bpf.TAX{})
	p.fetch(whole)
	p.add(bpf.ALUOpX{Op: bpf.ALUOpShiftRight}, bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 1, SkipFalse: 2})
	p.set(mask, 0)
}

// datagram is the twin of Rule.datagram.
func (p *program) datagram() {
	p.load(transport, 4, 4)
	p.add(constant(bpf.ALUOpAnd, 0xffff0000))
	p.with(bpf.ALUOpOr, extra)
	p.mix()
	p.fetch(length)
	p.rejectIf(bpf.JumpLessThan, datagramHeader)
	p.jumpIf(bpf.JumpLessThan, datagramHeader+4, "tail")
	p.load(transport, datagramHeader, 4)
	p.add(bpf.TAX{})
	p.fetch(protocol)
	p.jumpIf(bpf.JumpEqual, uint32(ip.SCTP), "payload")
	p.add(bpf.TXA{})
	p.mix()
	p.here("payload")
	for offset := uint32(datagramHeader + 4); offset < hashedPayload; offset += 4 {
		p.fetch(length)
		p.jumpIf(bpf.JumpLessThan, offset+4, "tail")
		p.mixWords(transport, offset, 1)
	}
	p.jump("decide")

	// The last bytes are read as the end of a word, since reading past the frame would reject it.
	p.here("tail")
	p.jumpIf(bpf.JumpBitsNotSet, 3, "decide")
	p.with(bpf.ALUOpAdd, transport)
	p.add(constant(bpf.ALUOpSub, 4), bpf.TAX{}, bpf.LoadIndirect{Size: 4})
	p.store(extra)
	p.fetch(length)
	p.add(constant(bpf.ALUOpMul, 24), constant(bpf.ALUOpAnd, 31), bpf.TAX{}) // 8, 16 or 24 bits short of a word
	p.fetch(extra)
	p.add(bpf.ALUOpX{Op: bpf.ALUOpShiftLeft})
	p.store(extra)
	p.jump("last")
}

// tcp is the twin of Rule.tcp. It falls through to the decision on the end of a write.
func (p *program) tcp() {
	const flags = flowEnd // borrowed
	p.here("tcp")
	p.load(transport, 12, 2)
	p.store(flags)
	p.add(constant(bpf.ALUOpShiftRight, 12), constant(bpf.ALUOpMul, 4))
	p.rejectIf(bpf.JumpLessThan, tcpHeader)
	p.store(extra)
	p.fetch(length)
	p.deduct(extra)

	p.load(transport, 4, 4)
	p.store(extra)
	p.fetch(key)
	p.scramble()
	p.add(constant(bpf.ALUOpShiftLeft, markBits))
	p.with(bpf.ALUOpSub, extra)
	p.store(protocol) // borrowed for phase - seq
	p.fetch(mask)
	p.add(constant(bpf.ALUOpShiftLeft, markBits), constant(bpf.ALUOpOr, markSpacing-1))
	p.with(bpf.ALUOpAnd, protocol)
	p.add(bpf.LoadScratch{Dst: bpf.RegX, N: length},
		bpf.JumpIfX{Cond: bpf.JumpGreaterOrEqual, SkipTrue: 1}, bpf.RetConstant{Val: SnapLength})

	p.fetch(length)
	p.jumpIf(bpf.JumpEqual, 0, "end")
	p.fetch(flags)
	p.rejectIf(bpf.JumpBitsNotSet, tcpEnds)
	p.here("end")
	p.fetch(extra)
	p.with(bpf.ALUOpAdd, length)
	p.mix()
	p.load(transport, 8, 4)
	p.store(extra)
}

// decide is the twin of Rule.rank. It falls through if the packet is not picked.
// At "last", extra holds one more word for the hash.
func (p *program) decide() {
	p.here("last")
	p.fetch(extra)
	p.mix()
	p.here("decide")
	p.fetch(key)
	p.scramble()
	p.with(bpf.ALUOpAnd, mask)
	p.add(bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 1}, bpf.RetConstant{Val: SnapLength})
}
