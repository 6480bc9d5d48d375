package ledger

import (
	"cmp"
	"slices"

	"meshd/internal/wire"
)

// A bank that is short of room forgets numbered consents. No clock is involved.
//
// Nothing is paid twice: forgetting a consent raises the floor of its series to
// its id, in the same transaction, and an unknown id at or below a floor is refused.
//
// Nothing is lost: a consent is forgotten only if keptConsents others of its pair
// had arrived after it at a time when the target had no other report waiting. By
// then the source had stopped spending under it and all before it, and the target had claimed them.

const (
	// keptConsents covers wire.ConsentSpan and the 64 consents of one source
	// that a destination counts at once, with a margin for reordering.
	keptConsents = 128
	// forgetStep is how many consents one pair loses before the others have their turn.
	forgetStep = 256
	// mostForgotten bounds a transaction.
	mostForgotten = 4 * maxBatch
)

// pairKey is a source's node id, then a target's.
type pairKey [2 * len(wire.NodeID{})]byte

func pairOf(k *wire.Consent) pairKey {
	source := k.Source.ID()
	return pairKey(append(source[:], k.Target[:]...))
}

func (p pairKey) with(n uint64) []byte { return be.AppendUint64(p[:], n) }

// pair counts the numbered consents of one source and target, in the order of their first reports.
type pair struct {
	key       pairKey
	forgotten uint64
	caughtUp  uint64 // what arrived was when the target last had no backlog
	arrived   uint64
}

// spare returns how many of the pair's consents may be forgotten.
func (p pair) spare() uint64 { return p.caughtUp - min(p.caughtUp, p.forgotten+keptConsents) }

func (f *fields) pair(key pairKey) pair { return pair{key, f.u64(), f.u64(), f.u64()} }

// pair returns zero counts for a pair that is not known.
func (t *tables) pair(key pairKey) pair {
	f, _ := t.get(pairs, key[:])
	return f.pair(key)
}

func (t *tables) setPair(p pair) {
	t.put(pairs, p.key[:], be.AppendUint64(be.AppendUint64(be.AppendUint64(nil, p.forgotten), p.caughtUp), p.arrived))
}

func (t *tables) eachPair(visit func(pair)) {
	t.each(pairs, func(key, value *fields) { visit(value.pair(pairKey(key.take(len(pairKey{}))))) })
}

// floor returns the highest id forgotten in the series of id, or zero.
func (t *tables) floor(p pairKey, id wire.ConsentID) wire.ConsentID {
	f, _ := t.get(floors, p.with(uint64(id.Series())))
	return wire.ConsentID(f.u64())
}

func (t *tables) numberedRows() uint32 { return t.size(arrivals) + t.size(floors) + t.size(pairs) }

// admits returns the Refusal, if any, of a consent that has no record. The two
// kinds have a cap each, so that those without an end cannot crowd out the others.
func (t *tables) admits(k *wire.Consent, limit caps) error {
	if !k.ID.Numbered() {
		if t.size(records)-t.size(arrivals) >= limit.records {
			return BankFull
		}
		return nil
	}
	switch {
	case k.ID <= t.floor(pairOf(k), k.ID):
		return Ended
	case t.numberedRows() >= limit.numbered:
		return BankFull
	}
	return nil
}

// arrived puts a numbered consent that has just got its record at the end of its pair's line.
func (t *tables) arrived(k *wire.Consent) {
	p := t.pair(pairOf(k))
	t.put(arrivals, p.key.with(p.arrived), be.AppendUint64(nil, uint64(k.ID)))
	p.arrived++
	t.setPair(p)
}

// caughtUp notes that a pair's target has no backlog.
func (t *tables) caughtUp(key pairKey) {
	if p := t.pair(key); p.caughtUp != p.arrived {
		p.caughtUp = p.arrived
		t.setPair(p)
	}
}

// makeRoom forgets consents, if it may, until a batch of reports would leave a sixteenth
// of the limit free. That margin covers the times when a transaction cannot forget enough.
// The pairs that have the most lose theirs first, which leaves each as many as can be.
func (t *tables) makeRoom(limit uint32, batch int) {
	const rowsPerReport = 2 // its arrival, and perhaps its pair
	budget := uint64(mostForgotten)
	short := func() bool {
		return t.err == nil && budget > 0 && int(t.numberedRows())+rowsPerReport*batch > int(limit-limit/16)
	}
	for short() {
		var spare []pair
		t.eachPair(func(p pair) {
			if p.spare() > 0 {
				spare = append(spare, p)
			}
		})
		if len(spare) == 0 {
			return
		}
		slices.SortStableFunc(spare, func(a, b pair) int { return cmp.Compare(b.spare(), a.spare()) })
		for _, p := range spare {
			if !short() || 2*p.spare() < spare[0].spare() {
				break
			}
			count := min(p.spare(), forgetStep, budget)
			t.forget(p, count)
			budget -= count
		}
	}
}

// forget drops a pair's oldest consents.
func (t *tables) forget(p pair, count uint64) {
	for range count {
		turn := p.key.with(p.forgotten)
		f, found := t.get(arrivals, turn)
		t.require(arrivals, found, "are incomplete")
		id := wire.ConsentID(f.u64())
		if id > t.floor(p.key, id) {
			t.put(floors, p.key.with(uint64(id.Series())), be.AppendUint64(nil, uint64(id)))
		}
		key := keyFor(wire.NodeID(p.key[:]), id)
		t.remove(records, key[:])
		t.remove(arrivals, turn)
		p.forgotten++
	}
	t.setPair(p)
}

func (t *tables) auditNumbered() {
	var remembered uint64
	t.eachPair(func(p pair) { remembered += p.arrived - p.forgotten })
	t.require(pairs, remembered == uint64(t.size(arrivals)) && t.size(arrivals) <= t.size(records), "do not match its records")
	for _, in := range []table{arrivals, floors} {
		t.each(in, func(_, value *fields) { value.u64() })
	}
}
