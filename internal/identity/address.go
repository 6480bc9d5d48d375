package identity

import (
	"crypto/sha256"
	"encoding/binary"
	"net/netip"

	"meshd/internal/wire"
)

// The longest mesh prefixes.
const (
	MaxPrefix4 = 29
	MaxPrefix6 = 64
)

// IPv6 returns the address that proves id: the prefix, filled up with the id's last bits.
func IPv6(prefix netip.Prefix, id wire.NodeID) netip.Addr {
	var host [16]byte
	copy(host[16-len(id):], id[:])
	addr := prefix.Addr().As16()
	for i := range addr {
		kept := byte(uint16(0xff00) >> min(8, max(0, prefix.Bits()-8*i)))
		addr[i] = addr[i]&kept | host[i]&^kept
	}
	return netip.AddrFrom16(addr)
}

// HandPicked reports whether an IPv6 address is one that any node may claim:
// its interface identifier is below 2^32. All others belong to the key that
// they derive from.
func HandPicked(addr netip.Addr) bool {
	bytes := addr.As16()
	return binary.BigEndian.Uint32(bytes[8:]) == 0
}

// IPv4 returns id's choice of address in prefix. A node that finds its choice
// taken goes on to the next. The first and last address are never chosen.
func IPv4(prefix netip.Prefix, id wire.NodeID, choice uint32) netip.Addr {
	sum := sha256.Sum256(binary.BigEndian.AppendUint32(id[:], choice))
	hosts := uint64(1)<<(32-prefix.Bits()) - 2
	addr := prefix.Masked().Addr().As4()
	host := uint32(1 + binary.BigEndian.Uint64(sum[:])%hosts)
	binary.BigEndian.PutUint32(addr[:], binary.BigEndian.Uint32(addr[:])+host)
	return netip.AddrFrom4(addr)
}
