package fastpath

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"

	"meshd/internal/wire"
)

// Offsets in struct __sk_buff.
const (
	skbLength   = 0
	skbType     = 4
	skbProtocol = 16
	skbHasVLAN  = 20
	skbPriority = 32
	skbIfindex  = 40
	skbData     = 76
	skbDataEnd  = 80
)

// Offsets in an Ethernet frame with an IPv4 header that has no options.
const (
	frameMACs      = 0
	frameIP        = 14
	frameTTL       = frameIP + 8
	frameChecksum  = frameIP + 10
	frameSrc       = frameIP + 12
	frameDst       = frameIP + 16
	frameTransport = frameIP + 20
)

// Offsets in struct bpf_fib_lookup, which lies at the end of the stack.
const (
	lookupSize    = 64
	lookup        = -lookupSize
	lookupFamily  = lookup + 0
	lookupLength  = lookup + 6
	lookupIfindex = lookup + 8
	lookupDst     = lookup + 32
	lookupTable   = lookup + 48
	lookupSrcMAC  = lookup + 52
	lookupDstMAC  = lookup + 58
)

// The kernel's helpers, and the verdicts of tcx.
const (
	helperRedirect  = 23
	helperFIBLookup = 69

	verdictNext = -1 // on to the tc filters
	verdictPass = 0  // on to the network stack
)

// The registers that keep their meaning throughout.
const (
	skb   = r6
	frame = r7
	src   = r8
	dst   = r9
)

const (
	slowPath  label = "slow path"
	overheard label = "overheard"
	arrival   label = "arrival"
	toPort    label = "to a port"
)

// program returns the eBPF for every port. It takes only the packets whose fate is plain, and leaves
// the rest untouched to the network stack, which drops, fragments and sends ICMP errors as usual.
func (c Config) program() []byte {
	a := &assembler{places: map[label]int{}}
	a.findIPv4()
	for _, own := range c.Own {
		a.jumpIf(src, unix.BPF_JEQ, number(own), slowPath)
	}
	for _, own := range c.Own {
		a.jumpIf(dst, unix.BPF_JEQ, number(own), arrival)
	}
	for _, spared := range c.Spared {
		a.jumpIf(dst, unix.BPF_JEQ, number(spared), slowPath)
	}
	a.requireWithin(src, c.Prefix)
	a.requireWithin(dst, c.Prefix)
	a.requireOrdinaryHeader()
	a.jumpIf(r4, unix.BPF_JGT, uint32(c.MTU), slowPath)
	a.findRoute(c.Table)
	for _, port := range c.Ports {
		a.jumpIf(r1, unix.BPF_JEQ, uint32(port), toPort)
	}
	a.jump(slowPath)

	a.here(toPort)
	a.rewrite()
	a.redirect(0)

	if len(c.Own) > 0 { // the kernel refuses code that cannot be reached
		a.here(arrival)
		a.computeConstant(unix.BPF_MOV, r1, int32(c.Tun))
		a.redirect(unix.BPF_F_INGRESS)
	}
	a.end(overheard, verdictPass)
	a.end(slowPath, verdictNext)
	return a.link()
}

func number(addr netip.Addr) uint32 { return binary.BigEndian.Uint32(addr.AsSlice()) }

// asLoaded returns what a plain load makes of 16 bits in network order.
func asLoaded(v uint16) uint16 { return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)}) }

// findIPv4 sets the named registers, for an IPv4 packet that was sent to this interface and not to a VLAN on it.
func (a *assembler) findIPv4() {
	a.compute(unix.BPF_MOV, skb, r1)
	a.load(u32, r2, skb, skbType)
	a.jumpIf(r2, unix.BPF_JEQ, unix.PACKET_OTHERHOST, overheard)
	a.jumpIf(r2, unix.BPF_JNE, unix.PACKET_HOST, slowPath)
	a.load(u32, r2, skb, skbProtocol)
	a.jumpIf(r2, unix.BPF_JNE, uint32(asLoaded(uint16(wire.EtherIPv4))), slowPath)
	a.load(u32, r2, skb, skbHasVLAN)
	a.jumpIf(r2, unix.BPF_JNE, 0, slowPath)

	a.load(u32, frame, skb, skbData)
	a.load(u32, r3, skb, skbDataEnd)
	a.compute(unix.BPF_MOV, r2, frame)
	a.computeConstant(unix.BPF_ADD, r2, frameTransport)
	a.jumpIfRegister(r2, unix.BPF_JGT, r3, slowPath)
	a.loadBig(src, frame, frameSrc)
	a.loadBig(dst, frame, frameDst)
}

func (a *assembler) requireWithin(addr register, prefix netip.Prefix) {
	hostBits := 32 - prefix.Bits()
	a.compute(unix.BPF_MOV, r2, addr)
	a.computeConstant(unix.BPF_RSH, r2, int32(hostBits))
	a.jumpIf(r2, unix.BPF_JNE, number(prefix.Addr())>>hostBits, slowPath)
}

// requireOrdinaryHeader admits an intact header with no options, time to live, and the frame's own length.
// It leaves that length in r4.
func (a *assembler) requireOrdinaryHeader() {
	const priorityBits = 0x1c // of the type of service; with any of them, the stack gives the packet a priority
	a.loadBig(r4, frame, frameIP)
	a.compute(unix.BPF_MOV, r2, r4)
	a.computeConstant(unix.BPF_RSH, r2, 16)
	a.computeConstant(unix.BPF_AND, r2, 0xff00|priorityBits)
	a.jumpIf(r2, unix.BPF_JNE, 0x4500, slowPath)

	a.computeConstant(unix.BPF_AND, r4, 0xffff)
	a.load(u32, r2, skb, skbLength)
	a.computeConstant(unix.BPF_SUB, r2, frameIP)
	a.jumpIfRegister(r2, unix.BPF_JNE, r4, slowPath)

	a.load(u8, r2, frame, frameTTL)
	a.jumpIf(r2, unix.BPF_JLE, 1, slowPath)

	// In ones' complement an intact header adds up to zero, in either byte order.
	a.computeConstant(unix.BPF_MOV, r2, 0)
	for offset := int16(frameIP); offset < frameTransport; offset += 4 {
		a.load(u32, r3, frame, offset)
		a.compute(unix.BPF_ADD, r2, r3)
	}
	a.computeConstant(unix.BPF_MOD, r2, 0xffff)
	a.jumpIf(r2, unix.BPF_JNE, 0, slowPath)
}

// findRoute takes the packet's length in r4, and leaves the way out in r1. The lookup fails
// if forwarding is off, the packet exceeds the interface's MTU or the next hop has no neighbour entry.
func (a *assembler) findRoute(table uint32) {
	for offset := int16(lookup); offset < 0; offset += 8 {
		a.storeConstant(u64, stack, offset, 0)
	}
	a.storeConstant(u8, stack, lookupFamily, unix.AF_INET)
	a.storeConstant(u32, stack, lookupTable, table)
	a.store(u16, stack, lookupLength, r4)
	a.load(u32, r2, skb, skbIfindex)
	a.store(u32, stack, lookupIfindex, r2)
	a.load(u32, r2, frame, frameDst)
	a.store(u32, stack, lookupDst, r2)

	a.compute(unix.BPF_MOV, r1, skb)
	a.compute(unix.BPF_MOV, r2, stack)
	a.computeConstant(unix.BPF_ADD, r2, lookup)
	a.computeConstant(unix.BPF_MOV, r3, lookupSize)
	a.computeConstant(unix.BPF_MOV, r4, unix.BPF_FIB_LOOKUP_DIRECT|unix.BPF_FIB_LOOKUP_TBID)
	a.call(helperFIBLookup)
	a.jumpIf(r0, unix.BPF_JNE, unix.BPF_FIB_LKUP_RET_SUCCESS, slowPath)
	a.load(u32, r1, stack, lookupIfindex)
}

// rewrite changes the packet as forwarding does.
func (a *assembler) rewrite() {
	const macSize = 6
	for offset := int16(0); offset < macSize; offset += 2 { // nothing wider would be aligned
		a.load(u16, r2, stack, lookupDstMAC+offset)
		a.store(u16, frame, frameMACs+offset, r2)
		a.load(u16, r2, stack, lookupSrcMAC+offset)
		a.store(u16, frame, frameMACs+macSize+offset, r2)
	}
	a.storeConstant(u32, skb, skbPriority, 0)

	a.load(u8, r2, frame, frameTTL)
	a.computeConstant(unix.BPF_SUB, r2, 1)
	a.store(u8, frame, frameTTL, r2)
	// This is the kernel's ip_decrease_ttl.
	const carried label = "carried"
	a.load(u16, r2, frame, frameChecksum)
	a.computeConstant(unix.BPF_ADD, r2, int32(asLoaded(0x0100)))
	a.jumpIf(r2, unix.BPF_JLT, 0xffff, carried)
	a.computeConstant(unix.BPF_ADD, r2, 1)
	a.here(carried)
	a.store(u16, frame, frameChecksum, r2)
}

// redirect ends the program, and hands the packet to the interface in r1.
func (a *assembler) redirect(flags int32) {
	a.computeConstant(unix.BPF_MOV, r2, flags)
	a.call(helperRedirect)
	a.exit()
}

func (a *assembler) end(name label, verdict int32) {
	a.here(name)
	a.computeConstant(unix.BPF_MOV, r0, verdict)
	a.exit()
}
