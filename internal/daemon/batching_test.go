package daemon

import (
	"slices"
	"testing"
)

func TestTheDaemonIsABatchJobOnlyDuringATorrent(t *testing.T) {
	for _, c := range []struct {
		name    string
		periods []int // the packets in each
		allowed bool
		want    []bool
	}{
		{"light traffic", []int{400, 400, 400, 0}, true, nil},
		{"a torrent that wavers", []int{600, 300, 600, 300}, true, []bool{true}},
		{"one that stops, and comes again", []int{600, 0, 0, 600}, true, []bool{true, false, true}},
		{"the operator's own policy", []int{600, 0, 600, 0}, false, []bool{true}},
	} {
		l := newFakeLoop(t)
		var asked []bool
		b := newBatching(l.clock, l.log, func(on bool) (bool, error) {
			asked = append(asked, on)
			return c.allowed, nil
		})
		for _, packets := range c.periods {
			for range packets / 10 {
				b.count(10)
			}
			l.pass(batchingPeriod)
		}
		if !slices.Equal(asked, c.want) {
			t.Errorf("%s: it asked for %v, want %v", c.name, asked, c.want)
		}
	}
}
