package ledger

import (
	"bytes"
	"cmp"
	"fmt"
	"hash/crc32"

	bolt "go.etcd.io/bbolt"
)

// The file has these buckets, with numbers big-endian:
//
//	ledger    "version" -> version(4); "tallies" -> rows(4) checksum(4), for each of the
//	          next three tables; "numbered" -> the same, for the last three
//	accounts  node id -> balance(8)
//	records   source, consent id -> terms(16) settled(4) coin index(4) preimage(16)
//	reports   source, consent id -> bank(10) settled(4), the report as a datagram
//	pairs     source, target -> forgotten(8) caught up(8) arrived(8)
//	arrivals  source, target, turn(8) -> consent id
//	floors    source, target, series(8) -> consent id
//
// bbolt has no checksum on data, so each row of a table ends in the CRC-32 of its
// key and value. A table's tally has the XOR of those, which shows a row lost or stale.
//
// The last three tables are made by the transaction that first needs them. A meshd
// that reads only version 1 passes over them, which is harmless until a record has
// been forgotten. So the transaction that writes the first floor also raises the version.
const (
	firstVersion = 1
	storeVersion = 2
)

const (
	headerBucket = "ledger"
	versionKey   = "version"
	talliesKey   = "tallies"
	numberedKey  = "numbered"
)

type table int

const (
	accounts table = iota
	records
	reports
	pairs
	arrivals
	floors
	tableCount
)

var tableNames = [tableCount]string{"accounts", "records", "reports", "pairs", "arrivals", "floors"}

type tally struct{ rows, checksum uint32 }

// tables is the file's content in one transaction. The first error stays, and
// voids the transaction along with all that was read in it.
type tables struct {
	header  *bolt.Bucket
	buckets [tableCount]*bolt.Bucket // nil from pairs on, until they are needed
	tallies [tableCount]tally
	changed bool
	err     error
}

func createTables(tx *bolt.Tx) error {
	var t tables
	t.header, t.err = tx.CreateBucket([]byte(headerBucket))
	for _, name := range tableNames[:pairs] {
		_, err := tx.CreateBucket([]byte(name))
		t.fail(err)
	}
	if t.err == nil {
		t.writeHeader()
	}
	return t.err
}

func openTables(tx *bolt.Tx) *tables {
	t := &tables{header: tx.Bucket([]byte(headerBucket))}
	if t.header == nil {
		return &tables{err: damaged("it is not a ledger")}
	}
	f := fields{rest: t.header.Get([]byte(versionKey))}
	version := f.u32()
	switch {
	case version == 0:
		t.fail(damaged("it has no version"))
	case version > storeVersion:
		t.fail(fmt.Errorf("%w (format %d, where this one reads %d)", ErrNewer, version, storeVersion))
	}
	t.open(talliesKey, accounts, pairs)
	if version > firstVersion || t.header.Get([]byte(numberedKey)) != nil || tx.Bucket([]byte(tableNames[pairs])) != nil {
		t.open(numberedKey, pairs, tableCount)
	}
	return t
}

// open finds the tables whose tallies are under one key of the header.
func (t *tables) open(key string, first, end table) {
	f := fields{rest: t.header.Get([]byte(key))}
	for i := first; i < end; i++ {
		t.buckets[i], t.tallies[i] = t.header.Tx().Bucket([]byte(tableNames[i])), tally{f.u32(), f.u32()}
		t.require(i, t.buckets[i] != nil && !f.bad, "are missing")
	}
}

// migrate adds the tables for numbered consents.
func (t *tables) migrate() {
	for i := pairs; i < tableCount && t.err == nil; i++ {
		t.buckets[i], t.err = t.header.Tx().CreateBucket([]byte(tableNames[i]))
	}
}

func (t *tables) writeHeader() {
	if t.err != nil {
		return
	}
	version := uint32(firstVersion)
	if t.size(floors) > 0 {
		version = storeVersion
	}
	t.fail(t.header.Put([]byte(versionKey), be.AppendUint32(nil, version)))
	t.writeTallies(talliesKey, t.tallies[:pairs])
	if t.buckets[pairs] != nil {
		t.writeTallies(numberedKey, t.tallies[pairs:])
	}
}

func (t *tables) writeTallies(key string, tallies []tally) {
	var value []byte
	for _, each := range tallies {
		value = be.AppendUint32(be.AppendUint32(value, each.rows), each.checksum)
	}
	t.fail(t.header.Put([]byte(key), value))
}

func (t *tables) fail(err error) { t.err = cmp.Or(t.err, err) }

func (t *tables) require(in table, ok bool, otherwise string) {
	if !ok {
		t.fail(damaged("its " + tableNames[in] + " " + otherwise))
	}
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value)
}

func (t *tables) unseal(in table, key, row []byte) (value []byte, sum uint32) {
	value = row[:max(len(row)-crc32.Size, 0)]
	sum = checksum(key, value)
	t.require(in, len(value) > 0 && be.Uint32(row[len(value):]) == sum, "fail their checksum")
	return value, sum
}

func (t *tables) get(in table, key []byte) (f fields, found bool) {
	if t.buckets[in] == nil {
		return f, false
	}
	row := t.buckets[in].Get(key)
	if row != nil {
		f.rest, _ = t.unseal(in, key, row)
	}
	return f, row != nil
}

// untally takes a row out of its table's tally, if it is there.
func (t *tables) untally(in table, key []byte) {
	if row := t.buckets[in].Get(key); row != nil {
		_, sum := t.unseal(in, key, row)
		t.tallies[in], t.changed = tally{t.tallies[in].rows - 1, t.tallies[in].checksum ^ sum}, true
	}
}

func (t *tables) put(in table, key, value []byte) {
	if t.buckets[in] == nil {
		t.migrate()
	}
	if t.err != nil {
		return
	}
	t.untally(in, key)
	sum := checksum(key, value)
	t.tallies[in], t.changed = tally{t.tallies[in].rows + 1, t.tallies[in].checksum ^ sum}, true
	t.fail(t.buckets[in].Put(key, be.AppendUint32(value, sum)))
}

func (t *tables) remove(in table, key []byte) {
	t.untally(in, key)
	t.fail(t.buckets[in].Delete(key))
}

func (t *tables) size(of table) uint32 { return t.tallies[of].rows }

// each reads a whole table in order of key, and checks it.
func (t *tables) each(in table, visit func(key, value *fields)) {
	if t.buckets[in] == nil {
		return
	}
	var seen tally
	var previous []byte
	var k, v fields
	cursor := t.buckets[in].Cursor()
	for key, row := cursor.First(); key != nil && t.err == nil; key, row = cursor.Next() {
		value, sum := t.unseal(in, key, row)
		k, v = fields{rest: key}, fields{rest: value}
		visit(&k, &v)
		t.require(in, !k.bad && !v.bad && bytes.Compare(previous, key) < 0, "cannot be read")
		seen, previous = tally{seen.rows + 1, seen.checksum ^ sum}, key
	}
	t.require(in, seen == t.tallies[in], "are incomplete")
}

func (t *tables) audit() {
	var sum int64 // may wrap on the way
	for _, account := range t.accounts() {
		sum += account.Balance
	}
	t.require(accounts, sum == 0, "do not sum to zero")
	t.each(records, func(key, value *fields) { value.record(key.key()) })
	t.eachReport(func(*unsettled) {})
	t.auditNumbered()
}
