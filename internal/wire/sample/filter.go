package sample

import (
	"net/netip"

	"golang.org/x/net/bpf"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// MaxRules is how many flows can have a rule of their own. It keeps the
// program within the memory that older kernels allow a socket.
const MaxRules = 24

// SnapLength is how much of a frame the filter captures: enough for the
// largest body behind any headers.
const SnapLength = largestBody + 512

// Policy is how a node samples all that its taps see.
type Policy struct {
	Prefix4, Prefix6 netip.Prefix // plain packets to anywhere else are ignored
	Rules            []Rule
	Default          Rule
}

// The filter's scratch words.
const (
	network   = iota // offset of the IP or meshd header
	transport        // offset of the transport header
	length           // of the transport, then of TCP's payload
	protocol
	state // of the hash
	key
	mask // 2^Level - 1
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
	p.jumpIf(bpf.JumpEqual, uint32(wire.EtherIPv4), "ipv4")
	p.jumpIf(bpf.JumpEqual, uint32(wire.EtherIPv6), "ipv6")
	p.rejectIf(bpf.JumpNotEqual, uint32(wire.EtherMesh))
	p.mesh()
	p.ipv4(policy.Prefix4)
	p.ipv6(policy.Prefix6)
	p.rules(policy)
	p.dispatch()
	p.tcp()
	p.here("decide")
	p.decide()
	p.add(bpf.RetConstant{Val: 0})
	return p.link()
}

// wrapped stands in for the IP protocol of a meshd frame, whose one hashed word is in extra.
const wrapped = 256

// mesh, ipv4 and ipv6 each fill the scratch words, with the flow in state, and go on to rules.
func (p *program) mesh() {
	p.set(protocol, wrapped)
	p.set(transport, 0) // unused, but the kernel refuses a program that might read a word unset
	p.set(length, 0)
	p.set(state, 0)
	p.load(network, wire.TokenOffset, 4)
	p.store(extra)
	p.load(network, 1, 1)
	p.jumpIf(bpf.JumpEqual, uint32(wire.KindWatched), "rules")
	p.rejectIf(bpf.JumpNotEqual, uint32(wire.KindData))
	p.load(network, wire.NumberOffset, 4)
	p.store(extra)
	p.mixWords(network, wire.StreamOffset, 2)
	p.jump("rules")
}

func (p *program) ipv4(prefix netip.Prefix) {
	p.here("ipv4")
	p.requireWithin(prefix, 16)
	p.load(network, 6, 2)
	p.rejectIf(bpf.JumpBitsSet, 0x1fff)
	p.load(network, 9, 1)
	p.store(protocol)
	p.load(network, 0, 1)
	p.add(constant(bpf.ALUOpAnd, 0x0f), constant(bpf.ALUOpMul, 4))
	p.store(extra)
	p.with(bpf.ALUOpAdd, network)
	p.store(transport)
	p.load(network, 2, 2)
	p.with(bpf.ALUOpSub, extra)
	p.store(length)
	p.load(network, 4, 2)
	p.store(extra)
	p.set(state, 0)
	p.mixWords(network, 12, 2)
	p.jump("rules")
}

func (p *program) ipv6(prefix netip.Prefix) {
	p.here("ipv6")
	p.requireWithin(prefix, 24)
	p.set(extra, 0)
	p.set(state, 0)
	p.mixWords(network, 8, 8)
	p.behind(0, 6)
	p.jumpIf(bpf.JumpNotEqual, uint32(ip.Fragment6), "rules")
	p.load(network, ip.Header6+2, 2)
	p.rejectIf(bpf.JumpBitsSet, 0xfff8)
	p.behind(ip.FragmentHeader6, ip.Header6)
}

// behind places the transport behind IPv6 extension headers of that size, and leaves its protocol in A.
func (p *program) behind(extension, nextHeader uint32) {
	p.fetch(network)
	p.add(constant(bpf.ALUOpAdd, ip.Header6+extension))
	p.store(transport)
	p.load(network, 4, 2)
	p.add(constant(bpf.ALUOpSub, extension))
	p.store(length)
	p.load(network, nextHeader, 1)
	p.store(protocol)
}

func (p *program) requireWithin(prefix netip.Prefix, offset uint32) {
	bytes := prefix.Masked().Addr().AsSlice()
	for i := 0; 8*i < prefix.Bits(); i += 4 {
		p.load(network, offset+uint32(i), 4)
		p.add(constant(bpf.ALUOpAnd, ^uint32(0)<<max(0, 32-prefix.Bits()+8*i)))
		p.rejectIf(bpf.JumpNotEqual, word(bytes, i))
	}
}

// rules looks up the flow in state, and sets key and mask.
func (p *program) rules(policy Policy) {
	choose := func(rule Rule) {
		p.add(bpf.LoadConstant{Dst: bpf.RegX, Val: rule.Key}, bpf.LoadConstant{Dst: bpf.RegA, Val: 1<<rule.Level - 1})
	}
	p.here("rules")
	p.fetch(state)
	for _, rule := range policy.Rules {
		p.add(bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: uint32(rule.Flow), SkipTrue: 3})
		choose(rule)
		p.jump("chosen")
	}
	choose(policy.Default)
	p.here("chosen")
	p.store(mask)
	p.add(bpf.StoreScratch{Src: bpf.RegX, N: key}, bpf.StoreScratch{Src: bpf.RegX, N: state})
}

// dispatch is the twin of Rule.Data, Rule.PicksToken and Rule.IP.
func (p *program) dispatch() {
	p.fetch(protocol)
	p.jumpIf(bpf.JumpEqual, uint32(ip.TCP), "tcp")
	p.fetch(extra)
	p.mix()
	p.fetch(protocol)
	p.jumpIf(bpf.JumpEqual, wrapped, "decide")
	p.mixWords(transport, 0, 1)
	p.load(transport, 4, 2)
	p.mix()
	p.fetch(length)
	p.jumpIf(bpf.JumpLessThan, hashedPayload, "decide")
	p.fetch(protocol)
	p.jumpIf(bpf.JumpEqual, uint32(ip.SCTP), "payload")
	p.mixWords(transport, 8, 1)
	p.here("payload")
	p.mixWords(transport, 12, (hashedPayload-12)/4)
	p.jump("decide")
}

// tcp is the twin of Rule.tcp. It falls through to the decision on the end of a write.
func (p *program) tcp() {
	p.here("tcp")
	p.load(transport, 12, 1)
	p.add(constant(bpf.ALUOpShiftRight, 4), constant(bpf.ALUOpMul, 4))
	p.store(extra)
	p.fetch(length)
	p.with(bpf.ALUOpSub, extra)
	p.store(length)
	p.mixWords(transport, 0, 1)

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
	p.load(transport, 13, 1)
	p.rejectIf(bpf.JumpBitsNotSet, tcpEnds)
	p.here("end")
	p.fetch(extra)
	p.with(bpf.ALUOpAdd, length)
	p.mix()
	p.mixWords(transport, 8, 1)
}

// decide is the twin of Rule.rank. It falls through if the packet is not picked.
func (p *program) decide() {
	p.fetch(key)
	p.scramble()
	p.with(bpf.ALUOpAnd, mask)
	p.add(bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: 0, SkipTrue: 1}, bpf.RetConstant{Val: SnapLength})
}
