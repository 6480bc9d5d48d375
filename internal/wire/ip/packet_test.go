package ip_test

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"

	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

var (
	src4, dst4, router4 = netip.MustParseAddr("10.77.0.1"), netip.MustParseAddr("10.77.0.2"), netip.MustParseAddr("10.77.0.9")
	src6, dst6, router6 = netip.MustParseAddr("fd77::1"), netip.MustParseAddr("fd77::2"), netip.MustParseAddr("fd77::9")
)

// Parts of packets, in hexadecimal.
const (
	ends4 = "0a4d0001 0a4d0002"
	ends6 = "fd770000000000000000000000000001 fd770000000000000000000000000002"
	udp   = "1234 0035 0009 0000 ab"
)

func unhex(parts ...string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(strings.Join(parts, ""), " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func parse(t *testing.T, b []byte) *ip.Packet {
	t.Helper()
	p, ok := ip.Parse(b)
	if !ok {
		t.Fatalf("%x is no packet", b)
	}
	return &p
}

var headers = map[string]struct {
	header string
	want   ip.Packet
}{
	"IPv4":                {"45bb001d 0102 4000 3f11 0000" + ends4, ip.Packet{DSCP: 46, ID: 0x0102}},
	"IPv4 with options":   {"46000021 0000 0000 3f11 0000" + ends4 + "01010101", ip.Packet{MayFragment: true}},
	"IPv4 first fragment": {"4500001d 0000 2000 3f11 0000" + ends4, ip.Packet{MayFragment: true, Fragment: true}},
	"IPv4 last fragment":  {"4500001d 0000 1000 3f11 0000" + ends4, ip.Packet{MayFragment: true, Fragment: true, Trailing: true}},
	"IPv6":                {"6bbfffff 0009 113f" + ends6, ip.Packet{DSCP: 46}},
	"IPv6 first fragment": {"60000000 0011 2c3f" + ends6 + "1100 0001 00000007", ip.Packet{Fragment: true}},
	"IPv6 last fragment":  {"60000000 0011 2c3f" + ends6 + "1100 0008 00000007", ip.Packet{Fragment: true, Trailing: true}},
}

func TestParseReadsHeadersAndDropsPadding(t *testing.T) {
	for name, c := range headers {
		want, etherType := c.want, wire.EtherIPv4
		want.Src, want.Dst, want.Protocol, want.TTL = src4, dst4, ip.UDP, 63
		want.Raw, want.Transport, want.Length = unhex(c.header, udp), unhex(udp), 9
		if c.header[0] == '6' {
			want.Src, want.Dst, etherType = src6, dst6, wire.EtherIPv6
		}
		p := parse(t, unhex(c.header, udp, "ffffff"))
		if diff := cmp.Diff(want, *p, cmpopts.EquateComparable(netip.Addr{})); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
		if p.EtherType() != etherType {
			t.Errorf("%s: EtherType %04x", name, p.EtherType())
		}
		if src, dst, ok := p.Ports(); ok == want.Trailing || ok && (src != 0x1234 || dst != 53) {
			t.Errorf("%s: ports %d and %d, %t", name, src, dst, ok)
		}
	}
}

func TestCapturedPartIsReadIfItHasTheHeader(t *testing.T) {
	for name, c := range headers {
		b, header := unhex(c.header, udp), len(unhex(c.header))
		for size := range len(b) + 1 {
			p, ok := ip.Parse(b[:size])
			_, _, ports := p.Ports()
			if ok != (size >= header) || ok && (p.Length != 9 || p.Whole() != (size == len(b))) || ports && size < header+4 {
				t.Errorf("%s, %d of %d bytes: %t, %+v", name, size, len(b), ok, p)
			}
		}
	}
}

func TestImpossibleHeaderIsRefused(t *testing.T) {
	for name, header := range map[string]string{
		"version 5":                      "5500001d 0000 4000 3f11 0000" + ends4 + ends6,
		"header of four words":           "4400001d 0000 4000 3f11 0000" + ends4,
		"packet shorter than its header": "45000013 0000 4000 3f11 0000" + ends4,
		"no room for a fragment header":  "60000000 0007 2c3f" + ends6,
	} {
		if p, ok := ip.Parse(unhex(header, udp)); ok {
			t.Errorf("%s: read as %+v", name, p)
		}
	}
}

func TestOnlySomeTransportsHavePorts(t *testing.T) {
	for protocol, want := range map[ip.Protocol]bool{ip.TCP: true, ip.UDP: true, ip.SCTP: true, ip.ICMP: false, 50: false} {
		if _, _, ok := parse(t, ip.Build(src4, dst4, protocol, unhex(udp))).Ports(); ok != want {
			t.Errorf("protocol %d: has ports is %t", protocol, ok)
		}
	}
}

func TestParseAllocatesNothing(t *testing.T) {
	for name, c := range headers {
		b := unhex(c.header, udp)
		if n := testing.AllocsPerRun(100, func() { ip.Parse(b) }); n != 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
}

// sumsToZero checks an Internet checksum as a remainder: in ones' complement, 0xffff is zero.
func sumsToZero(b []byte) bool {
	remainder := 0
	for _, digit := range slices.Concat(b, make([]byte, len(b)%2)) {
		remainder = (remainder<<8 + int(digit)) % 0xffff
	}
	return remainder == 0
}

func TestChecksumCompletesItsParts(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := bytes.Repeat(rapid.SliceOf(rapid.Byte()).Draw(t, "pattern"), rapid.IntRange(1, 500).Draw(t, "repeats"))
		cut := 2 * rapid.IntRange(0, len(b)/2).Draw(t, "words")
		sum := ip.Checksum(b[:cut], b[cut:])
		if !sumsToZero(append([]byte{byte(sum >> 8), byte(sum)}, b...)) {
			t.Fatalf("%04x is not the checksum", sum)
		}
	})
}

func FuzzParse(f *testing.F) {
	for _, c := range headers {
		f.Add(unhex(c.header, udp))
	}
	f.Add(unhex("60000000 0010 003f", ends6, "3a00 0104 00000000", "8000 0000 00000000"))
	f.Fuzz(func(t *testing.T, b []byte) {
		p, ok := ip.Parse(b)
		if !ok {
			return
		}
		if !bytes.HasPrefix(b, p.Raw) || !bytes.HasSuffix(p.Raw, p.Transport) || len(p.Transport) > p.Length {
			t.Fatalf("the parts do not fit together: %+v", p)
		}
		for _, router := range []netip.Addr{router4, router6} {
			if report := p.Error(router, ip.Unreachable); report != nil {
				wantValidError(t, report, router, &p)
			}
		}
		if p.Protocol == ip.Fragment6 {
			return // built again, a second fragment header would be the first
		}
		again := parse(t, ip.Build(p.Src, p.Dst, p.Protocol, p.Transport))
		if again.Src != p.Src || again.Dst != p.Dst || again.Protocol != p.Protocol || !bytes.Equal(again.Transport, p.Transport) {
			t.Fatalf("%+v was built again as %+v", p, again)
		}
	})
}
