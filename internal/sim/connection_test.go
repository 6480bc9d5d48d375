package sim

import (
	"slices"
	"testing"
	"time"
)

func threeInLine(air Air) *World {
	w := New(3, Config{Air: air})
	w.Link(0, 1, 2)
	w.Run(2 * time.Second)
	return w
}

func TestAPageArrivesWholeEvenOverLoss(t *testing.T) {
	for _, loss := range []float64{0, 0.1} {
		w := threeInLine(Air{})
		w.SetLoss(1, 2, loss)
		c := w.Connect(0, 2, ConnectionOptions{Page: 50_500, IPv6: loss == 0})
		if !w.RunUntil(30*time.Second, c.Done) || c.Received() != 50_500 || loss == 0 && c.LongestPause() > leastTimeout {
			t.Errorf("at a loss of %v, %d bytes arrived, with a pause of %v", loss, c.Received(), c.LongestPause())
		}
	}
}

func TestRetransmissionsBackOffAsInLinux(t *testing.T) {
	gaps := func(segments []Datagram) (list []time.Duration) {
		last := segments[len(segments)-4:]
		for i, d := range last[1:] {
			list = append(list, d.Sent.Sub(last[i].Sent).Round(100*time.Millisecond))
		}
		return list
	}
	w := threeInLine(Air{})
	stream := w.Connect(0, 2, ConnectionOptions{Window: 1})
	w.Run(time.Second)
	w.Hosts[1].Conduct.Drop = 1
	page := w.Connect(0, 2, ConnectionOptions{Page: 1})
	w.Run(8 * time.Second)
	if got, want := gaps(page.Up.Datagrams), []time.Duration{time.Second, 2 * time.Second, 4 * time.Second}; !slices.Equal(got, want) {
		t.Errorf("SYNs are %v apart, want %v", got, want)
	}
	if got, want := gaps(stream.Up.Datagrams), []time.Duration{4 * leastTimeout, 8 * leastTimeout, 16 * leastTimeout}; !slices.Equal(got, want) {
		t.Errorf("the last retransmissions are %v apart, want %v", got, want)
	}
	if pause := stream.LongestPause().Round(time.Second); pause != 8*time.Second {
		t.Errorf("the stream has paused for %v, want 8s", pause)
	}
}
