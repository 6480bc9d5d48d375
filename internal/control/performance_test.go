package control

import (
	"net/netip"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/inspect"
	"meshd/internal/wire"
)

func performance(speed, back float64, delay time.Duration) wire.Performance {
	return wire.Performance{Speed: wire.SpeedOf(speed), SpeedBack: wire.SpeedOf(back), Delay: wire.DelayOf(delay)}
}

func TestSpeedAndDelayHaveTwoDigits(t *testing.T) {
	for want, n := range map[string]proto.Neighbor{
		"speed unknown; delay unknown":                               {},
		"speed 1 Gbit/s; delay 0.071 ms":                             {Performance: performance(1e9, 1e9, 71*time.Microsecond)},
		"speed 50 Mbit/s, back unknown; delay 600 ms":                {Performance: performance(50e6, 0, 600*time.Millisecond)},
		"speed 2.5 Mbit/s (measured), back 250 kbit/s; delay 1.3 ms": {Performance: performance(2.5e6, 250e3, 1300*time.Microsecond), SpeedMeasured: true},
	} {
		if got := describeNeighbor(n, nameless).performanceText(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if got, want := describePerformance(performance(40e6, 2e6, 20*time.Millisecond)), (Performance{40e6, 2e6, 0.02}); got != want {
		t.Errorf("the JSON has %+v, want %+v", got, want)
	}
}

func TestATraceShowsEachLinksSpeedAndDelay(t *testing.T) {
	s := Snapshot{Trace: DescribeTrace(&proto.Trace{Target: netip.MustParseAddr("10.77.0.3"), Strategy: "trusted", Hops: []inspect.TraceHop{
		{ID: wire.NodeID{2}, Trust: 1, Quality: 1, RTT: 612 * time.Millisecond, Performance: performance(20e6, 2e6, 600*time.Millisecond)},
		{ID: wire.NodeID{3}, Trust: 1, Quality: 0.9},
	}}, nameless)}
	const want = `To 10.77.0.3, by the trusted strategy, not encrypted:
HOP  NODE                  TRUST  LINK  ROUND TRIP  SPEED      DELAY
1    02000000000000000000  1.00   100%  612.00 ms   20 Mbit/s  600 ms
2    03000000000000000000  1.00   90%   no answer   unknown    unknown
`
	if got := s.TraceText(); got != want {
		t.Errorf("got:\n%s", got)
	}
}
