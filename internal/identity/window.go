package identity

// WindowSize is how far behind the highest counter a late one is still accepted.
const WindowSize = 64 * (windowWords - 1)

const windowWords = 17

// Window accepts each counter once, in any order within WindowSize. The zero
// Window has seen nothing.
type Window struct {
	next uint64 // one more than the highest counter seen
	ring [windowWords]uint64
}

// WindowFrom returns a Window that refuses every counter below first.
func WindowFrom(first uint64) Window {
	w := Window{next: first}
	for i := range w.ring {
		w.ring[i] = ^uint64(0)
	}
	if first%64 != 0 {
		w.ring[first/64%windowWords] = 1<<(first%64) - 1
	}
	return w
}

// Next returns one more than the highest counter seen.
func (w *Window) Next() uint64 { return w.next }

// Fresh reports whether Accept would take the counter.
func (w *Window) Fresh(counter uint64) bool {
	if counter >= w.next {
		return counter != ^uint64(0)
	}
	return w.next-counter <= WindowSize && w.ring[counter/64%windowWords]&(1<<(counter%64)) == 0
}

// Accept records the counter, and reports whether it was fresh.
func (w *Window) Accept(counter uint64) bool {
	if !w.Fresh(counter) {
		return false
	}
	if counter >= w.next {
		unused := w.next/64 + min(w.next%64, 1) // the first word that holds no counter yet
		for word := unused; word <= counter/64 && word < unused+windowWords; word++ {
			w.ring[word%windowWords] = 0
		}
		w.next = counter + 1
	}
	w.ring[counter/64%windowWords] |= 1 << (counter % 64)
	return true
}
