package identity

import (
	"math/big"
	"net/netip"
	"testing"

	"pgregory.net/rapid"

	"meshd/internal/wire"
)

func TestIPv4IsAHostOfItsPrefix(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		base := netip.AddrFrom4(rapid.Make[[4]byte]().Draw(t, "base"))
		id, choice := rapid.Make[wire.NodeID]().Draw(t, "id"), rapid.Uint32().Draw(t, "choice")
		for bits := range MaxPrefix4 + 1 {
			prefix := netip.PrefixFrom(base, bits)
			if addr := IPv4(prefix, id, choice); !prefix.Contains(addr.Prev()) || !prefix.Contains(addr.Next()) {
				t.Fatalf("%v is not a host of %v", addr, prefix)
			}
		}
	})
}

func TestChoicesReachEveryHostOfTheSmallestPrefix(t *testing.T) {
	prefix := netip.PrefixFrom(netip.MustParseAddr("10.77.0.8"), MaxPrefix4)
	chosen := map[netip.Addr]bool{}
	for choice := range uint32(100) {
		chosen[IPv4(prefix, wire.NodeID{1}, choice)] = true
	}
	if want := 1<<(32-MaxPrefix4) - 2; len(chosen) != want {
		t.Errorf("chose %v, want %d addresses", chosen, want)
	}
}

func TestIPv6IsThePrefixAndTheEndOfTheID(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		base := netip.AddrFrom16(rapid.Make[[16]byte]().Draw(t, "base"))
		id := rapid.Make[wire.NodeID]().Draw(t, "id")
		for bits := range MaxPrefix6 + 1 {
			prefix := netip.PrefixFrom(base, bits)
			want := new(big.Int).SetBytes(id[:])
			want.Mod(want, new(big.Int).Lsh(big.NewInt(1), uint(128-bits)))
			want.Add(want, new(big.Int).SetBytes(prefix.Masked().Addr().AsSlice()))
			if addr := IPv6(prefix, id); addr.As16() != [16]byte(want.FillBytes(make([]byte, 16))) {
				t.Fatalf("%v in %v is %v, want %x", id, prefix, addr, want)
			}
		}
	})
}

func TestOnlyLowAddressesAreHandPicked(t *testing.T) {
	for addr, want := range map[string]bool{
		"fd77::1": true, "fd77:1:2:3::ffff:ffff": true, "fd77::1:0:0": false, "fd77::8000:0:0:1": false,
	} {
		if HandPicked(netip.MustParseAddr(addr)) != want {
			t.Errorf("%s: hand-picked is not %t", addr, want)
		}
	}
}
