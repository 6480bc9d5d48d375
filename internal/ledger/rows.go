package ledger

import "meshd/internal/wire"

func (t *tables) balance(id wire.NodeID) (amount int64, known bool) {
	f, known := t.get(accounts, id[:])
	if !known {
		return 0, false
	}
	return int64(f.u64()), true
}

func (t *tables) setBalance(id wire.NodeID, amount int64) {
	t.put(accounts, id[:], be.AppendUint64(nil, uint64(amount)))
}

func (t *tables) accounts() (all []Account) {
	t.each(accounts, func(key, value *fields) { all = append(all, Account{key.id(), int64(value.u64())}) })
	return all
}

func (f *fields) record(key consentKey) record {
	id := wire.ConsentID(be.Uint64(key[len(wire.NodeID{}):]))
	return record{terms: [16]byte(f.take(16)), settled: f.u32(), coin: f.coin(id)}
}

func (t *tables) record(key consentKey) (r record, known bool) {
	f, known := t.get(records, key[:])
	if !known {
		return record{}, false
	}
	return f.record(key), true
}

func (t *tables) setRecord(key consentKey, r record) {
	value := be.AppendUint32(be.AppendUint32(r.terms[:], r.settled), r.coin.Index)
	t.put(records, key[:], append(value, r.coin.Preimage[:]...))
}

func (t *tables) setReport(u *unsettled) {
	value := be.AppendUint32(u.receipt.bank[:], u.receipt.settled)
	t.put(reports, u.key[:], append(value, encode(u.report)...))
}

func (t *tables) eachReport(visit func(*unsettled)) {
	t.each(reports, func(key, value *fields) {
		u := &unsettled{key: key.key(), receipt: receipt{value.id(), value.u32()}, stored: true}
		m, _ := decode(value.rest)
		r, ok := m.(report)
		if !ok || keyOf(r.Consent) != u.key || r.checkFigures() != nil {
			value.bad = true
			return
		}
		u.report = r
		visit(u)
	})
}
