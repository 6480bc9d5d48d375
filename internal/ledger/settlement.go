package ledger

import (
	"crypto/sha256"
	"math"
	"math/bits"

	"meshd/internal/identity"
	"meshd/internal/wire"
)

// caps bound a bank's file.
type caps struct {
	accounts uint32
	records  uint32 // of consents that have no end
	numbered uint32 // of the rows that numbered consents need
}

var defaultCaps = caps{accounts: 1 << 16, records: 1 << 20, numbered: 1 << 20}

// record is what a bank remembers of a consent.
type record struct {
	terms   [16]byte // a digest of the consent and the payments
	settled uint32
	coin    wire.Coin // the latest seen
}

// checkFigures compares a report with its own consent.
func (r report) checkFigures() error {
	k := r.Consent
	if len(k.Relays) == 0 || len(r.Payments) != len(k.Relays) {
		return BadPayment
	}
	for i, payment := range r.Payments {
		if payment < k.Relays[i].Weight || payment > k.Payment(i, wire.Unpayable) {
			return BadPayment
		}
	}
	if r.Delivered == 0 || r.Delivered > r.Proof.Index || r.Proof.Index > k.Coins {
		return Unproven
	}
	return nil
}

// check makes every test that needs no record.
func (r report) check(from, bank wire.NodeID) error {
	switch k := r.Consent; {
	case from != k.Target:
		return NotTarget
	case !identity.Consented(k):
		return Forged
	case !k.Bank.IsZero() && k.Bank != bank:
		return WrongBank
	}
	return r.checkFigures()
}

// settle applies a checked report. It returns the consent's settled count, and
// how much of that is new. After a Refusal the tables are as they were.
func (r report) settle(t *tables, limit caps) (settled, growth uint32, err error) {
	key, digest := keyOf(r.Consent), sha256.Sum256(r.appendTerms(nil))
	terms := [16]byte(digest[:])
	last, known := t.record(key)
	switch {
	case !known:
		if err := t.admits(r.Consent, limit); err != nil {
			return 0, 0, err
		}
		last = record{terms: terms, coin: r.Consent.First()}
	case last.terms != terms:
		return 0, 0, TermsChanged
	}
	// A report that was overtaken has the earlier coin of the two.
	if r.Proof.Follows(last.coin) {
		last.coin = r.Proof
	} else if !last.coin.Follows(r.Proof) {
		return 0, 0, Unproven
	}
	if r.Delivered <= last.settled {
		return last.settled, 0, nil
	}
	growth, last.settled = r.Delivered-last.settled, r.Delivered
	if err := r.pay(t, growth, limit); err != nil {
		return 0, 0, err
	}
	if t.setRecord(key, last); !known && r.Consent.ID.Numbered() {
		t.arrived(r.Consent)
	}
	return last.settled, growth, nil
}

// pay moves the money for some packets, all of it or none. No account occurs
// twice, since a consent whose path loops does not parse.
func (r report) pay(t *tables, packets uint32, limit caps) error {
	entries, ok := r.entries(packets)
	if !ok {
		return Overflow
	}
	var opened uint32
	for i, entry := range entries {
		before, known := t.balance(entry.ID)
		if !known {
			opened++
		}
		if entries[i].Balance, ok = add(before, entry.Balance); !ok {
			return Overflow
		}
	}
	if opened > 0 && t.size(accounts)+opened > limit.accounts {
		return BankFull
	}
	for _, entry := range entries {
		t.setBalance(entry.ID, entry.Balance)
	}
	return nil
}

// entries returns what some packets add to each account. They sum to zero.
func (r report) entries(packets uint32) (entries []Account, ok bool) {
	var total int64
	for i, payment := range r.Payments {
		high, amount := bits.Mul64(uint64(payment), uint64(packets))
		if total, ok = add(total, int64(amount)); !ok || high != 0 || amount > math.MaxInt64 {
			return nil, false
		}
		entries = append(entries, Account{r.Consent.Relays[i].Relay, int64(amount)})
	}
	return append(entries, Account{r.Consent.Source.ID(), -total}), true
}

func add(a, b int64) (sum int64, ok bool) {
	sum = a + b
	return sum, (sum < a) == (b < 0)
}
