package ledger

import (
	"maps"
	"slices"
	"time"

	"meshd/internal/wire"
)

// Account is a node and an amount, which is negative for one that owes.
type Account struct {
	ID      wire.NodeID
	Balance int64
}

// View is what a node knows of the accounts. Its lists are in order of id.
type View struct {
	Bank    wire.NodeID // this node's, or zero if it has none
	Serving bool
	// Accounts has every account at a bank. Elsewhere it has this node's, once Own is known.
	Accounts []Account
	Own      Balance

	// Reports is how many reports wait at this node. Only a destination has any.
	Reports int
	// Unsettled is what those reports will add to each account.
	Unsettled []Account

	// DiskError is why the last write failed, if it did.
	DiskError error
}

func (l *ledger) view(now time.Time) (View, error) {
	v := View{
		Bank: l.reporter.bank, Serving: l.serve, Own: l.inquiry.balance(now),
		Reports: len(l.reporter.queue), Unsettled: l.reporter.outstanding(), DiskError: l.diskErr,
	}
	if l.serve {
		err := l.read(func(t *tables) { v.Accounts = t.accounts() })
		return v, err
	}
	if v.Own.Known {
		v.Accounts = []Account{{l.self, v.Own.Amount}}
	}
	return v, nil
}

// A full queue of the dearest reports cannot overflow a sum, or this would not compile.
const _ int64 = maxReports * wire.MaxCoins * wire.MaxPricedHops * int64(wire.MaxReserve)

func (r *reporter) outstanding() (list []Account) {
	sums := map[wire.NodeID]int64{}
	for _, u := range r.queue {
		entries, _ := u.entries(u.Delivered - min(r.settled(u), u.Delivered))
		for _, entry := range entries {
			sums[entry.ID] += entry.Balance
		}
	}
	for _, id := range slices.SortedFunc(maps.Keys(sums), wire.NodeID.Compare) {
		list = append(list, Account{id, sums[id]})
	}
	return list
}
