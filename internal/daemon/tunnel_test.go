package daemon

import (
	"net/netip"
	"testing"

	"meshd/internal/control"
)

// countingHost counts changes to mesh0's prefixes, and reports its drops.
type countingHost struct {
	tunHost
	drops   uint64
	changes int
}

func (h *countingHost) TunDrops() (uint64, error) { return h.drops, nil }

func (h *countingHost) SetTunPrefixes([]netip.Prefix) error {
	h.changes++
	return nil
}

func TestDropsAreSummedAcrossANewTUN(t *testing.T) {
	host := &countingHost{}
	tun := &tunnel{host: host, dropped: map[control.Reason]uint64{}}
	for _, c := range []struct{ kernel, want uint64 }{{5, 5}, {7, 7}, {2, 9}} {
		totals := map[control.Reason]uint64{}
		host.drops = c.kernel
		if tun.countDrops(totals); totals[control.TunFull] != c.want {
			t.Errorf("with %d in the kernel, the drops are %v; want %d", c.kernel, totals, c.want)
		}
	}
}

func TestUnchangedPrefixesDoNotReachTheKernel(t *testing.T) {
	host := &countingHost{}
	tun := &tunnel{host: host, log: newFakeLoop(t).log}
	for range 2 {
		tun.setPrefixes([]netip.Prefix{netip.MustParsePrefix("192.168.1.0/24")})
	}
	if host.changes != 1 {
		t.Errorf("%d changes", host.changes)
	}
}
