package wire

import (
	"errors"
	"testing"
)

func soundConsent() *Consent {
	return &Consent{
		ID: 1, Source: PublicKey{2}, Target: node(3), Bank: node(4), Anchor: Preimage{5}, Coins: 6,
		Reserve: 30, Weight: 17, Relays: []Asking{{node(7), 4}, {node(8), 9}}, Signature: Signature{63: 9},
	}
}

func TestConsentSurvivesTheWire(t *testing.T) {
	b := soundConsent().Encode()
	got, err := ParseConsent(b)
	if err != nil {
		t.Fatal(err)
	}
	wantSame(t, got, soundConsent())
	for size := range b {
		if _, err := ParseConsent(b[:size]); !errors.Is(err, ErrMalformed) {
			t.Errorf("%d of %d bytes: error %v", size, len(b), err)
		}
	}
}

func TestSenselessConsentIsRefused(t *testing.T) {
	for name, spoil := range map[string]func(*Consent){
		"no id":                      func(k *Consent) { k.ID = 0 },
		"too many coins":             func(k *Consent) { k.Coins = MaxCoins + 1 },
		"relays outweigh their path": func(k *Consent) { k.Relays[0].Weight = k.Weight },
		"dearer than its reserve":    func(k *Consent) { k.Weight = k.Reserve + 1 },
		"reserve too high":           func(k *Consent) { k.Reserve = MaxReserve + 1 },
		"relay paid twice":           func(k *Consent) { k.Relays[0].Relay = k.Relays[1].Relay },
		"target as a relay":          func(k *Consent) { k.Relays[0].Relay = k.Target },
		"source as a relay":          func(k *Consent) { k.Relays[0].Relay = k.Source.ID() },
	} {
		k := soundConsent()
		spoil(k)
		if got, err := ParseConsent(k.Encode()); !errors.Is(err, ErrMalformed) || got != nil {
			t.Errorf("%s: read as %+v with error %v", name, got, err)
		}
	}
}

func TestConsentsAreNumberedWithinASeries(t *testing.T) {
	first := NewSeries(1<<64 - 1)
	second, ok := first.Next()
	if !ok || !second.Numbered() || second <= first || second.Series() != first {
		t.Errorf("%x is followed by %x, %v", first, second, ok)
	}
	for _, id := range []ConsentID{0, first | 1, first + 1<<25 - 2, NewSeries(0) + 1<<25 - 2} {
		if next, ok := id.Next(); ok {
			t.Errorf("%x is followed by %x", id, next)
		}
	}
}
