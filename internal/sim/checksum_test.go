package sim

import (
	"net/netip"
	"testing"

	"meshd/internal/wire/ip"
)

func TestTheKernelRefusesEveryDamagedByte(t *testing.T) {
	udp := []byte{0, 1, 0, 2, 0, 11, 0, 0, 'a', 'b', 'c'}
	for protocol, transport := range map[ip.Protocol][]byte{ip.UDP: udp, ip.TCP: make([]byte, tcpHeader+3)} {
		for _, addr := range []netip.Addr{Address(0), netip.MustParseAddr("fd00::1")} {
			p, _ := ip.Parse(buildPacket(addr, addr.Next(), protocol, 46, transport))
			if SetTTL(&p, 9); !deliverable(&p) {
				t.Fatalf("a sound packet is refused: %x", p.Raw)
			}
			first := 0
			if addr.Is6() {
				first = 8 // no checksum covers what comes before the addresses
			}
			for i := first; i < len(p.Raw); i++ {
				p.Raw[i] ^= 1
				if damaged, ok := ip.Parse(p.Raw); ok && deliverable(&damaged) {
					t.Errorf("damage to byte %d goes unseen: %x", i, p.Raw)
				}
				p.Raw[i] ^= 1
			}
		}
	}
}
