package ledger

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"

	"meshd/internal/wire"
)

const goldenConsents = 100 // enough for a branch page

// goldenFile is that of a bank with ten packets settled under each consent, and
// seven of its own waiting for another bank.
func goldenFile(t testing.TB) []byte {
	if native.Uint16([]byte{1, 0}) != 1 {
		t.Skip("the golden file is little-endian")
	}
	return golden(t, "ledger-v1.db", func() []byte {
		m := &mesh{t: t, dir: t.TempDir(), now: time.Unix(1000, 0), delays: cutOff}
		bank := m.startBank()
		for id := range wire.ConsentID(goldenConsents) {
			bank.receive(m.now, target, encode(newDeal(id+1).report(10)))
		}
		bank.reporter.claim(m.now, newDeal(500, naming(stranger), func(k *wire.Consent) { k.Target = theBank }).claim(7))
		must(t, bank.close(m.now))
		content, err := os.ReadFile(bank.store.path)
		must(t, err)
		return content
	})
}

var goldenView = View{Bank: theBank, Serving: true, Accounts: paidFor(10 * goldenConsents), Reports: 1, Unsettled: paidFor(7)}

func (m *mesh) plant(content []byte) (path string) {
	path = filepath.Join(m.dir, theBank.String())
	must(m.t, os.WriteFile(path, content, 0o600))
	return path
}

func holds(t *testing.T, path string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("the file has been changed (%v)", err)
	}
}

func TestGoldenFile(t *testing.T) {
	m := newMesh(t)
	path := m.plant(goldenFile(t))
	bank := m.restart(m.startBank())
	same(t, "the view", m.view(bank), goldenView)
	holds(t, path, goldenFile(t))
	bank.receive(m.now, target, encode(newDeal(50).report(11)))
	m.run(0)
	same(t, "the accounts", m.view(m.crash(bank)).Accounts, paidFor(10*goldenConsents+1))
}

func TestABadFileIsLeftUntouched(t *testing.T) {
	sound := goldenFile(t)
	edited := func(edit func(*bolt.Tx, *tables)) []byte {
		path := newMesh(t).plant(sound)
		db, err := bolt.Open(path, 0o600, nil)
		must(t, err)
		must(t, db.Update(func(tx *bolt.Tx) error { edit(tx, openTables(tx)); return nil }))
		must(t, db.Close())
		content, err := os.ReadFile(path)
		must(t, err)
		return content
	}
	wiped := func(page int) []byte {
		return slices.Concat(sound[:page*pageSize], make([]byte, pageSize), sound[(page+1)*pageSize:])
	}
	key := keyOf(newDeal(1).consent)
	for name, c := range map[string]struct {
		content []byte
		want    error
	}{
		"empty":             {[]byte{}, ErrDamaged},
		"text":              {bytes.Repeat([]byte("ledger!\n"), 4096), ErrDamaged},
		"cut within a page": {sound[:len(sound)-1], ErrDamaged},
		"cut at a page":     {sound[:5*pageSize], ErrDamaged},
		"first meta page":   {wiped(0), ErrDamaged},
		"second meta page":  {wiped(1), ErrDamaged},
		"another program's": {edited(func(tx *bolt.Tx, _ *tables) { must(t, tx.DeleteBucket([]byte(headerBucket))) }), ErrDamaged},
		"a table gone":      {edited(func(tx *bolt.Tx, _ *tables) { must(t, tx.DeleteBucket([]byte("records"))) }), ErrDamaged},
		"a record gone":     {edited(func(_ *bolt.Tx, in *tables) { in.remove(records, key[:]) }), ErrDamaged},
		"a stale record":    {edited(func(_ *bolt.Tx, in *tables) { in.setRecord(key, record{}) }), ErrDamaged},
		"unbalanced":        {edited(func(_ *bolt.Tx, in *tables) { in.setBalance(relayA, 1); in.writeHeader() }), ErrDamaged},
		"a bad report":      {edited(func(_ *bolt.Tx, in *tables) { in.put(reports, key[:], make([]byte, 20)); in.writeHeader() }), ErrDamaged},
		"newer": {edited(func(tx *bolt.Tx, in *tables) {
			must(t, errors.Join(in.header.Put([]byte(versionKey), []byte{0, 0, 0, storeVersion + 1}), tx.DeleteBucket([]byte("records"))))
		}), ErrNewer},
	} {
		t.Run(name, func(t *testing.T) {
			path := newMesh(t).plant(c.content)
			_, err := Open(Config{Path: path, Self: theBank, Serve: true})
			if !errors.Is(err, c.want) || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), "untouched") {
				t.Errorf("Open gives %v", err)
			}
			holds(t, path, c.content)
		})
	}
}

// harmlessOrRefused checks a damaged golden file. The damage may lie where nothing is kept.
func harmlessOrRefused(t *testing.T, m *mesh, content []byte) (refused bool) {
	path := m.plant(content)
	l, err := newLedger(m.now, Config{Path: path, Self: theBank, Serve: true})
	if err != nil {
		if !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewer) {
			t.Fatal(err)
		}
		holds(t, path, content)
		return true
	}
	same(t, "the view", m.view(l), goldenView)
	must(t, l.read(func(in *tables) {
		for id := range uint64(goldenConsents) {
			if r, _ := in.record(consentKey(be.AppendUint64(source[:], id+1))); r.settled != 10 {
				t.Errorf("consent %d has the record %+v", id+1, r)
			}
		}
	}))
	must(t, l.store.close())
	return false
}

func TestAFlippedBitIsHarmlessOrRefused(t *testing.T) {
	m, sound, random := newMesh(t), goldenFile(t), rand.New(rand.NewPCG(1, 2))
	var refused int
	for page := range int(native.Uint64(sound[pageSize+metaPages:])) {
		for i := range 120 {
			at := i // the page's structure, then anywhere
			if i >= 96 {
				at = random.IntN(pageSize)
			}
			content := bytes.Clone(sound)
			content[page*pageSize+at] ^= 1 << random.IntN(8)
			if harmlessOrRefused(t, m, content) {
				refused++
			}
		}
	}
	if refused < 400 {
		t.Errorf("only %d flips hit anything", refused)
	}
}

func FuzzFile(f *testing.F) {
	sound := goldenFile(f)
	f.Add(uint(metaRoot), []byte{1})
	f.Add(uint(4*pageSize+10), []byte{0xff, 0xff})
	f.Fuzz(func(t *testing.T, at uint, damage []byte) {
		content := bytes.Clone(sound)
		copy(content[at%uint(len(content)):], damage)
		harmlessOrRefused(t, newMesh(t), content)
	})
}

func TestDamageWhileRunningIsNoCrash(t *testing.T) {
	for name, writing := range map[string]bool{"before the first write": false, "after it": true} {
		t.Run(name, func(t *testing.T) {
			m, d := newMesh(t), newDeal(1)
			bank := m.startBank()
			m.file(bank, target, d.report(1))
			if !writing {
				bank = m.crash(bank)
			}
			must(t, os.Truncate(bank.store.path, 2*pageSize))
			left, err := os.ReadFile(bank.store.path)
			must(t, err)
			same(t, "answers", m.file(bank, target, d.report(2)), nil)
			same(t, "answers to a retry", m.file(bank, target, d.report(2)), nil)
			same(t, "disk errors", bank.counters.Events[DiskErrors], 2)
			if _, err := bank.view(m.now); !errors.Is(err, ErrDamaged) {
				t.Errorf("the view gives %v", err)
			}
			holds(t, bank.store.path, left)
		})
	}
}

func TestAFileInUseIsNotCalledDamaged(t *testing.T) {
	m := newMesh(t)
	bank := m.startBank()
	m.file(bank, target, newDeal(1).report(1))
	if _, err := Open(Config{Path: bank.store.path}); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("Open gives %v", err)
	}
}
