package trust

import "math"

// Evidence is a natural logarithm of odds. Chance alone reaches a level e
// about once in exp(e) packets.
type Evidence float64

// The levels at which something is done. On a clean link they take three and
// four losses in a row.
const (
	// Suspicion is enough to ask where packets went, and to route around a link.
	Suspicion Evidence = 9
	// Proof is enough to convict a node.
	Proof Evidence = 13
)

// leastChance keeps a spotless record from making a single loss look like proof.
const leastChance = 0.02

// dropRates are the misbehaviours that the detector is tuned to. Each test
// also catches a range of rates around its own.
var dropRates = [...]float64{0.65, 0.15}

// Detector notices that more packets are lost than chance explains, however
// long the good run before: it is Page's cumulative sum test. The zero
// Detector has seen nothing.
type Detector struct {
	sums [len(dropRates)]Evidence
}

// Add records the fate of a packet that an honest node would have seemed to
// lose with that chance.
func (d *Detector) Add(lost bool, chance float64) {
	honest := min(max(chance, leastChance), 1)
	for i, rate := range dropRates {
		odds := 1 - rate
		if lost {
			odds = (honest + (1-honest)*rate) / honest
		}
		d.sums[i] = min(max(0, d.sums[i]+Evidence(math.Log(odds))), 2*Proof)
	}
}

// Evidence returns how strongly recent packets speak of misbehaviour. It is
// zero once all earlier losses are put down to chance.
func (d *Detector) Evidence() Evidence { return max(d.sums[0], d.sums[1]) }
