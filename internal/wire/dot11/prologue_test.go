package dot11_test

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/net/bpf"

	"meshd/internal/wire"
	"meshd/internal/wire/dot11"
)

// registers is the state in which the prologue falls off its end.
type registers struct{ a, x, header, aggregate int }

// A probe runs the prologue once for each register, since a filter returns one number.
type probe [4]*bpf.VM

func newProbe(t testing.TB) probe {
	t.Helper()
	var p probe
	for i, read := range []bpf.Instruction{
		bpf.TAX{},
		bpf.TXA{},
		bpf.LoadScratch{Dst: bpf.RegA, N: dot11.ScratchHeader},
		bpf.LoadScratch{Dst: bpf.RegA, N: dot11.ScratchAggregate},
	} {
		vm, err := bpf.NewVM(append(dot11.Prologue(), read, bpf.ALUOpConstant{Op: bpf.ALUOpAdd, Val: 1}, bpf.RetA{}))
		if err != nil {
			t.Fatal(err)
		}
		p[i] = vm
	}
	return p
}

func (p probe) run(t *testing.T, capture []byte) (_ registers, passed bool) {
	t.Helper()
	var values [len(p)]int
	for i, vm := range p {
		n, err := vm.Run(capture)
		if err != nil {
			t.Fatal(err)
		}
		if n == 0 {
			return registers{}, false
		}
		values[i] = n - 1
	}
	return registers{values[0], values[1], values[2], values[3]}, true
}

func (p probe) checkAgainstDecoder(t *testing.T, capture []byte) {
	t.Helper()
	capture = slices.Clip(capture)
	got, passed := p.run(t, capture)
	f, err := dot11.Decode(capture)
	if errors.Is(err, dot11.ErrMalformed) {
		return // The prologue does not check every length.
	}
	if want := err == nil && !f.To.IsGroup(); passed != want {
		t.Fatalf("%x: passed is %v, but Decode says To %v, error %v", capture, passed, f.To, err)
	}
	envelopes := slices.Collect(f.Envelopes())
	if !passed {
		return
	}
	first := envelopes[0]
	if offset := len(capture) - cap(first.Payload); got.a != int(first.Type) || got.x != offset {
		t.Fatalf("%x: got %+v, want A %d and X %d", capture, got, first.Type, offset)
	}
	if wire.MAC(capture[got.header+dot11.TransmitterAt:]) != f.From || wire.MAC(capture[got.header+dot11.ReceiverAt:]) != f.To {
		t.Fatalf("%x: the 802.11 header is not at %d", capture, got.header)
	}
}

func TestPrologueAgreesWithDecoder(t *testing.T) {
	r := rand.New(rand.NewPCG(4, 4))
	filter := newProbe(t)
	for range 20000 {
		tx := randomTransmission(r)
		capture := tx.capture()
		got, passed := filter.run(t, capture)
		if passed == tx.to.IsGroup() || (passed && (got.aggregate != 0) != tx.aggregate()) {
			t.Fatalf("%+v: passed is %v, with %+v", tx, passed, got)
		}
		filter.checkAgainstDecoder(t, capture)
		for range 3 {
			capture[r.IntN(min(len(capture), 100))] ^= 1 << r.IntN(8)
			filter.checkAgainstDecoder(t, capture)
		}
	}
}

func TestPrologueLeavesLowScratchWordsAlone(t *testing.T) {
	for _, instruction := range dot11.Prologue() {
		if s, ok := instruction.(bpf.StoreScratch); ok && s.N < 12 {
			t.Errorf("the prologue writes M[%d]", s.N)
		}
	}
}
