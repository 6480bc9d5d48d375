package join

import (
	"testing"
	"time"

	"meshd/internal/kernel/wifi"
	"meshd/internal/wire"
)

func TestARadioFoundsTheCellOfItsName(t *testing.T) {
	a := newAir(1)
	n := a.add()
	a.run(time.Second + listenTime)
	if want := (wifi.JoinOptions{HT: true, FastBroadcast: true, Cell: village.Cell()}); n.last != want || n.cell != want.Cell {
		t.Errorf("it asked for %+v, and is in %v", n.last, n.cell)
	}
}

func TestADriverThatRefusesHTKeepsTheOtherOptions(t *testing.T) {
	a := newAir(1)
	n := a.add()
	n.pi = true
	a.run(2 * time.Second)
	if want := (wifi.JoinOptions{FastBroadcast: true, Cell: village.Cell()}); n.last != want || n.cell == (wire.MAC{}) {
		t.Errorf("it asked for %+v, and is in %v", n.last, n.cell)
	}
}

func TestAJoinThatNeverEndsIsFollowedByThePlainest(t *testing.T) {
	a := newAir(1)
	n := a.add()
	n.takes = func(o wifi.JoinOptions) bool { return o == wifi.JoinOptions{} }
	a.run(joinTime + 5*time.Second)
	if n.cell == (wire.MAC{}) || n.count[join] != 2 {
		t.Errorf("after %d joins it is in %v", n.count[join], n.cell)
	}
}

func TestALostRadioJoinsAgainAtOnceButDoesNotFightForEver(t *testing.T) {
	a := newAir(1)
	n := a.add()
	lose := func() { n.ready, n.cell, n.due = false, wire.MAC{}, a.now }
	a.run(time.Minute)
	lose()
	if a.run(time.Second + listenTime); n.cell != village.Cell() || n.struggling() {
		t.Fatalf("after a reset it is in %v", n.cell)
	}
	for range 600 {
		lose()
		a.run(time.Second)
	}
	if lose(); n.count[prepare] > 45 || !n.struggling() {
		t.Errorf("it was prepared %d times in ten minutes; struggling: %v", n.count[prepare], n.struggling())
	}
	if a.run(longestWait + 2*time.Second); n.cell != village.Cell() {
		t.Error("it has not joined once the other program gave up")
	}
}

func TestARadioThatLosesAllItsNeighboursIsRestartedOnce(t *testing.T) {
	a := newAir(1)
	n := a.add()
	other := a.add(n)
	a.run(time.Minute)
	other.machine, other.cell = nil, wire.MAC{}
	if a.run(time.Hour); n.count[prepare] != 2 || n.cell != village.Cell() {
		t.Errorf("it was prepared %d times, and is in %v", n.count[prepare], n.cell)
	}
}

func TestAHealthyMeshIsLeftInPeace(t *testing.T) {
	a := newAir(1)
	n := a.add()
	a.add(n)
	if a.run(time.Hour); n.count[join] != 1 || n.count[listen] > 66 {
		t.Errorf("in an hour it joined %d times, and scanned %d", n.count[join], n.count[listen])
	}
	n.machine, n.cell = newMachine(wifi.Network{Name: "village", Mode: wifi.ModeMesh}), wire.MAC{}
	clear(n.count)
	if a.run(time.Hour); n.count[listen] > 0 {
		t.Error("802.11s has no cells to scan for")
	}
}

func TestALoneRadioComesToAMeshWhateverTheirRanks(t *testing.T) {
	a := newAir(1)
	first := a.add()
	first.pi = true
	a.run(time.Minute)
	second, lone := a.add(first), a.add()
	if a.run(time.Hour); second.cell != first.cell || lone.cell != village.Cell() {
		t.Fatalf("the cells are %v, %v and %v", first.cell, second.cell, lone.cell)
	}
	link(lone, second)
	if a.run(time.Hour); a.cells() != 1 || first.count[join]+second.count[join] != 2 {
		t.Errorf("%d cells, after %d and %d joins in the mesh", a.cells(), first.count[join], second.count[join])
	}
}

// randomMesh is a tree of nodes with some more links, which all start together.
func randomMesh(seed uint64, pis float64) *air {
	a := newAir(seed)
	a.add()
	for range 11 {
		n := a.add(a.nodes[a.random.IntN(len(a.nodes))])
		if a.random.IntN(3) == 0 {
			link(n, a.nodes[a.random.IntN(len(a.nodes)-1)])
		}
	}
	for _, n := range a.nodes {
		n.pi, n.due = a.random.Float64() < pis, a.now.Add(time.Duration(a.random.IntN(1500))*time.Millisecond)
	}
	return a
}

// settles fails unless the mesh is one cell within a time, and then stays as it is.
func settles(t *testing.T, a *air, seed uint64, within time.Duration) {
	t.Helper()
	a.run(within)
	joins := a.total(join)
	if cells := a.cells(); cells != 1 {
		t.Errorf("seed %d: %d cells", seed, cells)
	}
	if a.run(20 * time.Minute); a.total(join) != joins {
		t.Errorf("seed %d: %d more joins", seed, a.total(join)-joins)
	}
}

func TestPisThatStartTogetherEndInOneCell(t *testing.T) {
	for seed := range uint64(50) {
		settles(t, randomMesh(seed, 0.8), seed, 6*time.Minute)
	}
}

func TestAMeshComesToACellThatCannotMove(t *testing.T) {
	for seed := range uint64(50) {
		a := randomMesh(seed, 0.5)
		a.run(10 * time.Minute)
		byHand := a.add(a.nodes[0])
		byHand.machine, byHand.cell = nil, wire.MAC{0xfe}
		settles(t, a, seed, 40*time.Minute)
	}
}

func TestTwoCellsThatCannotMoveDoNotMakeANodeOscillate(t *testing.T) {
	a := newAir(1)
	n := a.add()
	for _, cell := range []wire.MAC{village.Cell(), {0xfe}} {
		byHand := a.add(n)
		byHand.machine, byHand.cell = nil, cell
	}
	if a.run(24 * time.Hour); n.count[join] != 2 || !n.cells.split() {
		t.Errorf("it joined %d times; it warns: %v", n.count[join], n.cells.split())
	}
}

func TestStrangersBeaconsAreCapped(t *testing.T) {
	a := newAir(1)
	n := a.add()
	a.add(n)
	a.run(time.Minute)
	for range 100 {
		byHand := a.add(n)
		byHand.machine, byHand.cell = nil, a.randomCell()
	}
	if a.run(2 * time.Minute); len(n.cells.rivals) != mostRivals {
		t.Errorf("it remembers %d cells", len(n.cells.rivals))
	}
}
