package firewall

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// This file is the parts that rules are made of. Each comment gives a part as nft(8) prints it.

type rule = []expr.Any

func all(parts ...rule) rule { return slices.Concat(parts...) }

var (
	accept     = rule{&expr.Verdict{Kind: expr.VerdictAccept}}
	discard    = rule{&expr.Verdict{Kind: expr.VerdictDrop}}
	masquerade = rule{&expr.Masq{}}

	// "ct state established,related" and "ct status dnat"
	answers    = ctHas(expr.CtKeySTATE, expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED)
	redirected = ctHas(expr.CtKeySTATUS, statusDNAT)
	// "ct direction original" and "ct direction reply"
	outbound = ctIs(expr.CtKeyDIRECTION, []byte{0})
	inbound  = ctIs(expr.CtKeyDIRECTION, []byte{1})

	// "tcp flags syn / syn,rst tcp option maxseg size set rt mtu", which only ever lowers it
	clampMSS = all(metaIs(expr.MetaKeyL4PROTO, []byte{unix.IPPROTO_TCP}), rule{
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: tcpFlags, Len: 1},
		masked([]byte{tcpSYN | tcpRST}),
		&expr.Cmp{Register: 1, Data: []byte{tcpSYN}},
		&expr.Rt{Register: 1, Key: expr.RtTCPMSS},
		&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 2, Size: 2},
		&expr.Exthdr{SourceRegister: 1, Op: expr.ExthdrOpTcpopt, Type: unix.TCP_MAXSEG, Offset: 2, Len: 2},
	})
)

const (
	statusDNAT               = 1 << 5 // IPS_DST_NAT
	tcpFlags, tcpSYN, tcpRST = 13, 0x02, 0x04
)

func word(n uint32) []byte { return binary.NativeEndian.AppendUint32(nil, n) }

func masked(mask []byte) *expr.Bitwise {
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(mask)), Mask: mask, Xor: make([]byte, len(mask))}
}

func metaIs(key expr.MetaKey, value []byte) rule {
	return rule{&expr.Meta{Key: key, Register: 1}, &expr.Cmp{Register: 1, Data: value}}
}

func ctIs(key expr.CtKey, value []byte) rule {
	return rule{&expr.Ct{Key: key, Register: 1}, &expr.Cmp{Register: 1, Data: value}}
}

func ctHas(key expr.CtKey, bits uint32) rule {
	return rule{&expr.Ct{Key: key, Register: 1}, masked(word(bits)), &expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: word(0)}}
}

// arriving is "iifname ...", notArriving is "iifname != ...", and leaving is "oifname ...".
func arriving(name string) rule { return metaIs(expr.MetaKeyIIFNAME, paddedName(name)) }
func leaving(name string) rule  { return metaIs(expr.MetaKeyOIFNAME, paddedName(name)) }

func notArriving(name string) rule {
	return rule{&expr.Meta{Key: expr.MetaKeyIIFNAME, Register: 1}, &expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: paddedName(name)}}
}

// setMark is "meta mark set ...", and setConnectionMark is "ct mark set ...".
func setMark(mark uint32) rule {
	return rule{&expr.Immediate{Register: 1, Data: word(mark)}, &expr.Meta{Key: expr.MetaKeyMARK, SourceRegister: true, Register: 1}}
}

func setConnectionMark(mark uint32) rule {
	return rule{&expr.Immediate{Register: 1, Data: word(mark)}, &expr.Ct{Key: expr.CtKeyMARK, SourceRegister: true, Register: 1}}
}

// count is "counter name ...".
func count(name string) rule {
	return rule{&expr.Objref{Type: unix.NFT_OBJECT_COUNTER, Name: name}}
}

// from is "ip saddr ..." or "ip6 saddr ...", and to is the same for "daddr".
func from(network netip.Prefix) rule { return matchNetwork(network, 12, 8) }
func to(network netip.Prefix) rule   { return matchNetwork(network, 16, 24) }

// fromUDPPort is "udp sport ...".
func fromUDPPort(port uint16) rule {
	return all(metaIs(expr.MetaKeyL4PROTO, []byte{unix.IPPROTO_UDP}), rule{
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Len: 2},
		&expr.Cmp{Register: 1, Data: binary.BigEndian.AppendUint16(nil, port)},
	})
}

func host(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func matchPair(p Pair) rule { return all(from(host(p.Src)), to(host(p.Dst))) }

func matchNetwork(network netip.Prefix, offset4, offset6 uint32) rule {
	addr, family, offset := network.Masked().Addr(), byte(unix.NFPROTO_IPV6), offset6
	if addr.Is4() {
		family, offset = unix.NFPROTO_IPV4, offset4
	}
	match := metaIs(expr.MetaKeyNFPROTO, []byte{family})
	if network.Bits() == 0 {
		return match
	}
	match = append(match, &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: offset, Len: uint32(addr.BitLen() / 8)})
	if !network.IsSingleIP() {
		match = append(match, masked(net.CIDRMask(network.Bits(), addr.BitLen())))
	}
	return append(match, &expr.Cmp{Register: 1, Data: addr.AsSlice()})
}
