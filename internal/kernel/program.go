package kernel

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/wire"
)

// This file builds the programs of the tc filters, which see Ethernet frames.

// comparison holds if the bits of mask in a field of the frame have a value.
type comparison struct {
	load        bpf.Instruction
	mask, value uint32
}

// condition holds if all its comparisons do.
type condition []comparison

const ipHeader = 14 // its offset in a frame

var (
	pick, passOver = bpf.RetConstant{Val: math.MaxUint32}, bpf.RetConstant{Val: 0}

	addressedToUs = condition{{bpf.LoadExtension{Num: bpf.ExtType}, math.MaxUint32, unix.PACKET_HOST}}
)

func macAt(offset uint32, mac wire.MAC) condition {
	return condition{
		{bpf.LoadAbsolute{Off: offset + 2, Size: 4}, math.MaxUint32, binary.BigEndian.Uint32(mac[2:])},
		{bpf.LoadAbsolute{Off: offset, Size: 2}, math.MaxUint32, uint32(binary.BigEndian.Uint16(mac[:2]))},
	}
}

func toMAC(mac wire.MAC) condition   { return macAt(0, mac) }
func fromMAC(mac wire.MAC) condition { return macAt(6, mac) }

// between holds for IP packets from src to dst, which are of one family. An invalid prefix stands for any address.
func between(src, dst netip.Prefix) condition {
	etherType, srcOffset, dstOffset := wire.EtherIPv6, uint32(8), uint32(24)
	if src.Addr().Is4() || dst.Addr().Is4() {
		etherType, srcOffset, dstOffset = wire.EtherIPv4, 12, 16
	}
	family := condition{{bpf.LoadAbsolute{Off: 12, Size: 2}, math.MaxUint32, uint32(etherType)}}
	return slices.Concat(family, prefixAt(ipHeader+dstOffset, dst), prefixAt(ipHeader+srcOffset, src))
}

func prefixAt(offset uint32, prefix netip.Prefix) (c condition) {
	addr := prefix.Masked().Addr().AsSlice()
	for at := 0; 8*at < prefix.Bits(); at += 4 {
		mask := uint32(math.MaxUint32) << max(0, 8*at+32-prefix.Bits())
		c = append(c, comparison{bpf.LoadAbsolute{Off: offset + uint32(at), Size: 4}, mask, binary.BigEndian.Uint32(addr[at:])})
	}
	return c
}

// then runs an instruction if c holds, and otherwise goes on after it.
func (c condition) then(consequence bpf.Instruction) []bpf.Instruction {
	program := []bpf.Instruction{consequence}
	for _, part := range slices.Backward(c) {
		test := []bpf.Instruction{part.load}
		if part.mask != math.MaxUint32 {
			test = append(test, bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: part.mask})
		}
		test = append(test, bpf.JumpIf{Cond: bpf.JumpNotEqual, Val: part.value, SkipTrue: uint8(len(program))})
		program = append(test, program...)
	}
	return program
}

// anyOf passes a frame over unless one of the conditions holds. If one does, the program goes on after it.
func anyOf(conditions ...condition) []bpf.Instruction {
	program := []bpf.Instruction{passOver}
	for _, c := range slices.Backward(conditions) {
		program = append(c.then(bpf.Jump{Skip: uint32(len(program))}), program...)
	}
	return program
}

// noneOf passes a frame over if one of the conditions holds.
func noneOf(conditions ...condition) (program []bpf.Instruction) {
	for _, c := range conditions {
		program = append(program, c.then(passOver)...)
	}
	return program
}
