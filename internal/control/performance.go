package control

import (
	"strconv"

	"meshd/internal/wire"
)

// Performance is how fast a link is, to two significant digits. A figure that is not known is 0.
type Performance struct {
	Speed        float64 `json:"speed_bits_per_second"` // away from this node
	SpeedBack    float64 `json:"speed_back_bits_per_second"`
	DelaySeconds float64 `json:"delay_seconds"` // the round trip when nothing is queued
}

func describePerformance(p wire.Performance) Performance {
	return Performance{twoDigits(p.Speed.BitsPerSecond()), twoDigits(p.SpeedBack.BitsPerSecond()), twoDigits(p.Delay.Duration().Seconds())}
}

func twoDigits(x float64) float64 {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'e', 1, 64), 64) // it was just written as a number
	return rounded
}

func figure(x float64, unit string) string {
	if x == 0 {
		return "unknown"
	}
	return strconv.FormatFloat(twoDigits(x), 'f', -1, 64) + " " + unit
}

func speedText(bitsPerSecond float64) string {
	switch {
	case bitsPerSecond >= 1e9:
		return figure(bitsPerSecond/1e9, "Gbit/s")
	case bitsPerSecond >= 1e6:
		return figure(bitsPerSecond/1e6, "Mbit/s")
	}
	return figure(bitsPerSecond/1e3, "kbit/s")
}

func (p Performance) delayText() string { return figure(1000*p.DelaySeconds, "ms") }

func (n Neighbor) performanceText() string {
	return "speed " + speedText(n.Speed) + choose(n.SpeedMeasured, " (measured)", "") +
		choose(n.SpeedBack != n.Speed, ", back "+speedText(n.SpeedBack), "") + "; delay " + n.delayText()
}
