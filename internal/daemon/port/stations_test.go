package port

import (
	"math"
	"testing"

	"meshd/internal/kernel/wifi"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

func TestEachFrameIsReportedOnce(t *testing.T) {
	var s stations
	expect := func(what string, packets, failed uint32, want proto.RadioReport) {
		t.Helper()
		var got []proto.RadioReport
		s.update([]wifi.Station{{MAC: friend, Signal: -60, Packets: packets, Failed: failed}}, func(_ wire.MAC, r proto.RadioReport) {
			got = append(got, r)
		})
		if want.Signal = -60; len(got) != 1 || got[0] != want {
			t.Errorf("%s: got %+v, want %+v", what, got, want)
		}
	}
	expect("the first reading", math.MaxUint32-4, 7, proto.RadioReport{})
	expect("across a wrap", 5, 9, proto.RadioReport{Acknowledged: 8, Failed: 2})

	if r := s.sent(friend, false); r.Failed != 0 {
		t.Error("a failure was believed of a monitor that has shown no success")
	}
	if acked, failed := s.sent(friend, true), s.sent(friend, false); acked != (proto.RadioReport{Acknowledged: 1, Prompt: true}) || failed.Failed != 1 {
		t.Errorf("the monitor's frames gave %+v and %+v", acked, failed)
	}
	expect("after the monitor showed two", 15, 12, proto.RadioReport{Acknowledged: 6, Failed: 2})
	expect("after the driver forgot the station", 3, 0, proto.RadioReport{})
}
