package scenario

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"time"

	"meshd/internal/sim"
)

// shapeOf reads a link's speed and delay from its properties, or says what is wrong with them.
func shapeOf(properties json.RawMessage) (shape sim.Shape, mistake string) {
	const longestDelay = 2000 // ms
	var given struct {
		BitRate json.RawMessage `json:"bit_rate"`
		Delay   json.RawMessage `json:"delay_ms"`
	}
	_ = json.Unmarshal(properties, &given) // whatever is no object has neither
	read := func(name string, raw json.RawMessage, unit string, least, most float64) float64 {
		if raw == nil || string(raw) == "null" {
			return 0
		}
		x, err := strconv.ParseFloat(scalar(raw), 64)
		if inRange := x >= least && x <= most; err != nil || !inRange {
			mistake = cmp.Or(mistake, fmt.Sprintf("%q is %.60s; it must be a number of %s from %v to %v", name, raw, unit, least, most))
			return 0
		}
		return x
	}
	shape.BitRate = int(1e6 * read("bit_rate", given.BitRate, "Mbit/s", leastBitRate, mostBitRate))
	shape.Delay = time.Duration(float64(time.Millisecond) * read("delay_ms", given.Delay, "milliseconds", 0, longestDelay))
	return shape, mistake
}

// shaped reports whether any link has a speed or a delay of its own. A field has no graph, and none does.
func (g *Graph) shaped() bool {
	return g != nil && slices.ContainsFunc(g.Links, func(l sim.Link) bool { return l.Shape != sim.Shape{} })
}
