package lab

import (
	"encoding/binary"
	"math"
	"net/netip"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"meshd/internal/wire"
)

// rule is an nftables rule, or a part of one. A frame goes through its parts
// in order, until one does not match.
type rule []expr.Any

// reg is the one register that the rules use.
const reg = unix.NFT_REG_1

const (
	linkHeader      = expr.PayloadBaseLLHeader
	networkHeader   = expr.PayloadBaseNetworkHeader
	transportHeader = expr.PayloadBaseTransportHeader
)

func all(parts ...rule) rule { return slices.Concat(parts...) }

func load(base expr.PayloadBase, offset, length int) rule {
	return rule{&expr.Payload{DestRegister: reg, Base: base, Offset: uint32(offset), Len: uint32(length)}}
}

func loadMeta(key expr.MetaKey) rule { return rule{&expr.Meta{Key: key, Register: reg}} }

func compare(op expr.CmpOp, value ...byte) rule {
	return rule{&expr.Cmp{Op: op, Register: reg, Data: value}}
}

func equals(value ...byte) rule { return compare(expr.CmpOpEq, value...) }

// below takes a number in host order. The kernel compares byte by byte.
func below(limit uint32) rule {
	swap := &expr.Byteorder{SourceRegister: reg, DestRegister: reg, Op: expr.ByteorderHton, Len: 4, Size: 4}
	return all(rule{swap}, compare(expr.CmpOpLt, binary.BigEndian.AppendUint32(nil, limit)...))
}

func masked(mask ...byte) rule {
	return rule{&expr.Bitwise{SourceRegister: reg, DestRegister: reg, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))}}
}

func hostOrder(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }

func chance(share float64) rule {
	if share >= 1 {
		return nil
	}
	const steps = 1_000_000
	draw := &expr.Numgen{Register: reg, Type: unix.NFT_NG_RANDOM, Modulus: steps}
	return all(rule{draw}, below(uint32(math.Round(share*steps))))
}

func atMost(bytes int) rule { return all(loadMeta(expr.MetaKeyLEN), below(uint32(bytes)+1)) }

func toMAC(op expr.CmpOp, mac wire.MAC) rule {
	return all(load(linkHeader, 0, len(mac)), compare(op, mac[:]...))
}

func toGroup(group bool) rule {
	if group {
		return all(load(linkHeader, 0, 1), masked(1), equals(1))
	}
	return all(load(linkHeader, 0, 1), masked(1), equals(0))
}

func etherType(t wire.EtherType) rule {
	return all(loadMeta(expr.MetaKeyPROTOCOL), equals(byte(t>>8), byte(t)))
}

func transport(protocol byte) rule { return all(loadMeta(expr.MetaKeyL4PROTO), equals(protocol)) }

// fromIP matches plain packets with that source.
func fromIP(addr netip.Addr) rule {
	if addr.Is4() {
		return all(etherType(wire.EtherIPv4), load(networkHeader, 12, 4), equals(addr.AsSlice()...))
	}
	return all(etherType(wire.EtherIPv6), load(networkHeader, 8, 16), equals(addr.AsSlice()...))
}

func copyTo(index int) rule {
	return rule{
		&expr.Immediate{Register: reg, Data: hostOrder(uint32(index))},
		&expr.Dup{RegDev: reg, IsRegDevSet: true},
	}
}

func drop() rule { return rule{&expr.Verdict{Kind: expr.VerdictDrop}} }
