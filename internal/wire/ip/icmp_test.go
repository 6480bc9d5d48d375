package ip_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"meshd/internal/wire/ip"
)

func TestErrorsByteForByte(t *testing.T) {
	const (
		packet4 = "4500001d 0000 4000 3f11 0000" + ends4 + udp
		header4 = "45000039 0000 4000 4001 2621 0a4d0009 0a4d0001"
		packet6 = "60000000 0009 113f" + ends6 + udp
		header6 = "60000000 0039 3a40 fd770000000000000000000000000009 fd770000000000000000000000000001"
	)
	for name, c := range map[string]struct {
		problem      ip.Problem
		icmp4, icmp6 string
	}{
		"unreachable": {ip.Unreachable, "0301 66c0 00000000", "0103 d9e1 00000000"},
		"prohibited":  {ip.Prohibited, "030d 66b4 00000000", "0101 d9e3 00000000"},
		"too big":     {ip.TooBig(1300), "0304 61a9 00000514", "0200 d3d0 00000514"},
	} {
		got4, got6 := parse(t, unhex(packet4)).Error(router4, c.problem), parse(t, unhex(packet6)).Error(router6, c.problem)
		if want := unhex(header4, c.icmp4, packet4); !bytes.Equal(got4, want) {
			t.Errorf("%s over IPv4:\n got %x\nwant %x", name, got4, want)
		}
		if want := unhex(header6, c.icmp6, packet6); !bytes.Equal(got6, want) {
			t.Errorf("%s over IPv6:\n got %x\nwant %x", name, got6, want)
		}
	}
}

func wantValidError(t *testing.T, report []byte, router netip.Addr, about *ip.Packet) {
	t.Helper()
	p := parse(t, report)
	room, valid := 576-20-8, sumsToZero(report[:20]) && sumsToZero(p.Transport)
	if router.Is6() {
		room, valid = 1280-40-8, sumsToZero(slices.Concat(report[8:40], report[4:6], []byte{0, 58}, p.Transport))
	}
	switch {
	case !valid:
		t.Errorf("wrong checksum in %x", report)
	case p.Src != router || p.Dst != about.Src || !p.Whole():
		t.Errorf("wrong header in %x", report)
	case !bytes.Equal(p.Transport[8:], about.Raw[:min(len(about.Raw), room)]):
		t.Errorf("quotes %d of %d bytes, with room for %d", len(p.Transport)-8, len(about.Raw), room)
	case p.Error(router, ip.Unreachable) != nil:
		t.Error("an error about the error would be sent")
	}
}

func TestErrorQuotesAsMuchAsFits(t *testing.T) {
	for size := range 1500 {
		transport := bytes.Repeat([]byte{0xf7}, size)
		p4, p6 := parse(t, ip.Build(src4, dst4, ip.UDP, transport)), parse(t, ip.Build(src6, dst6, ip.UDP, transport))
		wantValidError(t, p4.Error(router4, ip.TooBig(1280)), router4, p4)
		wantValidError(t, p6.Error(router6, ip.TooBig(1280)), router6, p6)
	}
}

func answered(t *testing.T, packet []byte) bool {
	p := parse(t, packet)
	if p.Src.Is4() {
		return p.Error(router4, ip.Unreachable) != nil
	}
	return p.Error(router6, ip.Unreachable) != nil
}

func TestNoErrorAboutAnErrorOrARedirect(t *testing.T) {
	// Hop-by-hop options, 16 bytes of destination options, and a routing header.
	const extensions = "3c00 0104 00000000" + "2b01 010c 000000000000000000000000" + "3a00 0000 00000000"
	for kind := range 256 {
		icmp := []byte{byte(kind), 0, 0, 0, 0, 0, 0, 0}
		if got := answered(t, ip.Build(src4, dst4, ip.ICMP, icmp)); got == slices.Contains([]int{3, 4, 5, 11, 12}, kind) {
			t.Errorf("ICMP type %d: answered is %t", kind, got)
		}
		want := kind >= 128 && kind != 137
		if got := answered(t, ip.Build(src6, dst6, ip.ICMP6, icmp)); got != want {
			t.Errorf("ICMPv6 type %d: answered is %t", kind, got)
		}
		if got := answered(t, ip.Build(src6, dst6, 0, append(unhex(extensions), icmp...))); got != want {
			t.Errorf("ICMPv6 type %d behind extension headers: answered is %t", kind, got)
		}
	}
}

func TestNoErrorUnlessBothEndsAreSingleRoutableHosts(t *testing.T) {
	for _, text := range []string{"0.0.0.0", "127.0.0.1", "169.254.0.1", "224.0.0.1", "255.255.255.255", "::", "::1", "fe80::1", "ff02::1"} {
		odd, host := netip.MustParseAddr(text), src4
		if odd.Is6() {
			host = src6
		}
		if answered(t, ip.Build(odd, host, ip.UDP, unhex(udp))) || answered(t, ip.Build(host, odd, ip.UDP, unhex(udp))) {
			t.Errorf("a packet from or to %v is answered", odd)
		}
	}
}

func TestNoErrorAboutATrailingFragment(t *testing.T) {
	for name, c := range headers {
		if got := answered(t, unhex(c.header, udp)); got == c.want.Trailing {
			t.Errorf("%s: answered is %t", name, got)
		}
	}
}

func TestNoErrorWithoutAnAddressOfTheFamily(t *testing.T) {
	p4, p6 := parse(t, ip.Build(src4, dst4, ip.UDP, nil)), parse(t, ip.Build(src6, dst6, ip.UDP, nil))
	if got := slices.Concat(p4.Error(router6, ip.Prohibited), p6.Error(router4, ip.Prohibited), p4.Error(netip.Addr{}, ip.Prohibited)); len(got) > 0 {
		t.Errorf("sent %x", got)
	}
}
