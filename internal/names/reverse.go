package names

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// tree is the reverse names of one family. Each label stands for some bits of an address.
type tree struct {
	domain     string
	bytes      int // of an address
	step, base int // a label's bits, and how it is written
}

var (
	tree4 = tree{domain: "in-addr.arpa", bytes: 4, step: 8, base: 10}
	tree6 = tree{domain: "ip6.arpa", bytes: 16, step: 4, base: 16}
)

func treeOf(prefix netip.Prefix) tree {
	if prefix.Addr().Is4() {
		return tree4
	}
	return tree6
}

// shift returns how far up its byte the label that starts at a bit lies.
func (t tree) shift(bit int) int { return 8 - t.step - bit%8 }

// zoneBits returns the length of the reverse zones that make up a prefix.
func (t tree) zoneBits(prefix netip.Prefix) int {
	return (prefix.Bits() + t.step - 1) / t.step * t.step
}

// ParseReverse returns the prefix that a folded name under in-addr.arpa or ip6.arpa
// stands for. Unless exact, the name goes on below that with labels that mean nothing.
func ParseReverse(name string) (prefix netip.Prefix, exact bool) {
	for _, t := range [...]tree{tree4, tree6} {
		if labels, ok := strings.CutSuffix(name, "."+t.domain); ok {
			return t.parse(strings.Split(labels, "."))
		}
	}
	return netip.Prefix{}, false
}

// IsPrivate reports whether q is about the reverse name of an address that is not public.
func (q Question) IsPrivate() bool {
	prefix, _ := ParseReverse(q.Name)
	return prefix.Addr().IsPrivate() || prefix.Addr().IsLinkLocalUnicast()
}

func (t tree) parse(labels []string) (prefix netip.Prefix, exact bool) {
	bytes, bits := make([]byte, t.bytes), 0
	for _, label := range slices.Backward(labels) {
		n, err := strconv.ParseUint(label, t.base, t.step)
		if err != nil || strconv.FormatUint(n, t.base) != label || bits == 8*t.bytes {
			break
		}
		bytes[bits/8] |= byte(n) << t.shift(bits)
		bits += t.step
	}
	addr, _ := netip.AddrFromSlice(bytes)
	return netip.PrefixFrom(addr, bits), bits == t.step*len(labels)
}

// name returns the reverse name of an address's first bits.
func (t tree) name(addr []byte, bits int) string {
	name := t.domain
	for bit := 0; bit < bits; bit += t.step {
		name = strconv.FormatInt(int64(addr[bit/8]>>t.shift(bit))&(1<<t.step-1), t.base) + "." + name
	}
	return name
}

// ReverseZones returns the zones that hold a prefix's reverse names and no
// others. There are several if the prefix ends within a label.
func ReverseZones(prefix netip.Prefix) (zones []string) {
	t := treeOf(prefix)
	addr, bits := prefix.Masked().Addr().AsSlice(), t.zoneBits(prefix)
	last := bits - t.step
	for range 1 << (bits - prefix.Bits()) {
		zones = append(zones, t.name(addr, bits))
		addr[last/8] += 1 << t.shift(last)
	}
	return zones
}
