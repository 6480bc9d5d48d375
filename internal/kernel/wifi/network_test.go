package wifi_test

import (
	"testing"

	"meshd/internal/kernel/wifi"
)

// Nodes of different versions must found the same cell.
func TestTheCellOfANameNeverChanges(t *testing.T) {
	for name, want := range map[string]string{"meshd": "02:6d:65:73:68:64", "a": "02:61:00:00:00:00", "village": "02:05:cf:be:28:33"} {
		if got := (wifi.Network{Name: name}).Cell().String(); got != want {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
	}
}

func TestChannelsAndFrequencies(t *testing.T) {
	for frequency, channel := range map[wifi.MHz]wifi.Channel{2412: 1, 2472: 13, 5180: 36, 5825: 165, 0: 0, 2484: 0, 5955: 0} {
		if frequency.Channel() != channel || channel != 0 && channel.Frequency() != frequency {
			t.Errorf("%d MHz is channel %d, and channel %d is %d MHz", frequency, frequency.Channel(), channel, channel.Frequency())
		}
	}
}
