package wire

import (
	"errors"
	"testing"

	"pgregory.net/rapid"
)

func soundPathChange() *PathChange {
	return &PathChange{Failed: through(0, 1, 3).Route(), Delivery: 20, Stalled: true, Taken: through(0, 2, 3)}
}

func TestPathChangeSurvivesTheWire(t *testing.T) {
	sound := arbitrary[PathChange]().Filter(func(p PathChange) bool { return len(p.Failed) > 2 && len(p.Taken.Hops) > 0 })
	rapid.Check(t, func(t *rapid.T) {
		want := sound.Draw(t, "change")
		got, err := ParsePathChange(append(want.Encode(), someBytes.Draw(t, "newer fields")...))
		if err != nil {
			t.Fatal(err)
		}
		wantSame(t, *got, want)
	})
}

func TestUnsoundPathChangeIsRefused(t *testing.T) {
	for name, spoil := range map[string]func(*PathChange){
		"no failed route":         func(p *PathChange) { p.Failed = nil },
		"a route without a relay": func(p *PathChange) { p.Failed = p.Failed[:2] },
		"a route with a loop":     func(p *PathChange) { p.Failed[2] = p.Failed[0] },
		"a route through nobody":  func(p *PathChange) { p.Failed[1] = NodeID{} },
		"too much delivered":      func(p *PathChange) { p.Delivery = 101 },
		"a path without a hop":    func(p *PathChange) { p.Taken.Hops = nil },
		"a path with a loop":      func(p *PathChange) { p.Taken = through(0, 2, 0) },
	} {
		p := soundPathChange()
		spoil(p)
		if _, err := ParsePathChange(p.Encode()); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	whole := soundPathChange().Encode()
	for size := range len(whole) + 1 {
		if _, err := ParsePathChange(whole[:size]); (err == nil) != (size == len(whole)) {
			t.Errorf("%d bytes of %d: got %v", size, len(whole), err)
		}
	}
}
