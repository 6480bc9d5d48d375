package ledger

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"meshd/internal/proto"
	"meshd/internal/wire"
)

var update = flag.Bool("update", false, "write the golden files that are missing")

func examples() []message {
	d := newDeal(0x0102030405060708, naming(theBank))
	r, key := d.report(10), keyOf(d.consent)
	r.Proof = d.coin(12)
	return []message{r, ack{key, 10}, refusal{key, 10, Unproven}, query{0x1122}, balance{0x1122, -280}}
}

// golden returns a file of testdata. Released formats never change, so -update replaces none.
func golden(t testing.TB, name string, build func() []byte) []byte {
	content, err := os.ReadFile("testdata/" + name)
	if os.IsNotExist(err) && *update {
		content = build()
		err = os.WriteFile("testdata/"+name, content, 0o644)
	}
	must(t, err)
	return content
}

func TestGoldenDatagrams(t *testing.T) {
	var text []byte
	for _, m := range examples() {
		text = fmt.Appendf(text, "%s %x\n", strings.TrimPrefix(fmt.Sprintf("%T", m), "ledger."), encode(m))
	}
	for reason := range BankFull + 1 { // those that the file's release knew
		text = fmt.Appendf(text, "reason %d %s\n", uint8(reason), reason.String())
	}
	same(t, "the datagrams", string(text), string(golden(t, "datagrams-v1.txt", func() []byte { return text })))
}

func TestDatagramsMayGrowButNotShrink(t *testing.T) {
	for _, m := range examples() {
		whole := encode(m)
		if got, err := decode(append(whole, "a later field"...)); err != nil || !reflect.DeepEqual(got, m) {
			t.Errorf("%+v is read as %+v, %v", m, got, err)
		}
		for size := range whole {
			if _, err := decode(whole[:size]); !errors.Is(err, errMalformed) {
				t.Errorf("%d bytes of %T give %v", size, m, err)
			}
		}
	}
	got, err := decode(encode(refusal{reason: 200}))
	if err != nil || got != (refusal{reason: Unspecified}) {
		t.Errorf("a reason of the future is read as %+v, %v", got, err)
	}
}

func TestUnreadableDatagramsAreCounted(t *testing.T) {
	m := newMesh(t)
	bank := m.startBank()
	for _, payload := range [][]byte{nil, {1, kindReport, 0}, {2, kindQuery}, {1, 99}, {1, 0}} {
		bank.receive(m.now, stranger, payload)
	}
	same(t, "the counters", bank.counters.Events, [Events]uint64{Malformed: 2, Unsupported: 3})
}

func TestTheLargestReportFitsADatagram(t *testing.T) {
	d := newDeal(1, func(k *wire.Consent) {
		k.Coins, k.Reserve, k.Relays = wire.MaxCoins, wire.MaxReserve, nil
		for i := range wire.MaxPricedHops - 1 {
			k.Relays = append(k.Relays, wire.Asking{Relay: wire.NodeID{0, byte(i + 1)}, Weight: 1})
		}
	})
	d.payments = nil
	for i := range d.consent.Relays {
		d.payments = append(d.payments, d.consent.Payment(i, wire.Unpayable))
	}
	if size := len(encode(d.report(1))); size > proto.MaxDatagram {
		t.Errorf("it has %d bytes", size)
	}
	m := newMesh(t)
	bank := m.startBank()
	m.file(bank, target, d.report(wire.MaxCoins))
	same(t, "the source's account", m.view(bank).Accounts[15], Account{source, -wire.MaxCoins * int64(d.consent.Ceiling())})
}

func TestEveryCounterHasAName(t *testing.T) {
	seen := map[string]bool{"": true}
	for e := range Events {
		if seen[e.String()] || e.Help() == "" {
			t.Errorf("event %d is %q: %q", e, e, e.Help())
		}
		seen[e.String()] = true
	}
}

func FuzzDecode(f *testing.F) {
	for _, m := range examples() {
		f.Add(encode(m))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		m, err := decode(payload)
		if err != nil {
			return
		}
		if again, err := decode(encode(m)); err != nil || !reflect.DeepEqual(again, m) {
			t.Errorf("%+v comes back as %+v, %v", m, again, err)
		}
	})
}

// FuzzBank checks that no datagram charges the source beyond what it signed and sent.
func FuzzBank(f *testing.F) {
	for _, m := range examples() {
		f.Add(encode(m))
	}
	signed := examples()[0].(report).Consent
	f.Fuzz(func(t *testing.T, payload []byte) {
		m := newMesh(t)
		bank := m.startBank()
		bank.receive(m.now, target, payload)
		bank.receive(m.now, target, payload)
		m.run(writePause)
		var sum int64
		for _, account := range m.view(m.crash(bank)).Accounts {
			sum += account.Balance
			if !bytes.Contains(payload, signed.Encode()) || account.Balance < -12*int64(signed.Ceiling()) {
				t.Errorf("the bank has booked %+v", account)
			}
		}
		same(t, "the sum", sum, 0)
	})
}
