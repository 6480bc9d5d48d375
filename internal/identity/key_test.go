package identity

import (
	"encoding/hex"
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"meshd/internal/wire"
)

var keys = rapid.Map(rapid.Make[Seed](), NewKey)

func unhex(text string) []byte { return must(hex.DecodeString(text)) }

// If this fails, every node changes its name and addresses on upgrade.
func TestFixedSeedKeepsItsNameAndAddresses(t *testing.T) {
	key := NewKey(Seed(unhex("9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60"))) // RFC 8032, 7.1
	public, prefix4 := key.Public(), netip.MustParsePrefix("10.77.0.0/16")
	for _, c := range []struct{ got, want string }{
		{hex.EncodeToString(public[:]), "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"},
		{key.ID().String(), "21fe31dfa154a261626b"},
		{IPv4(prefix4, key.ID(), 0).String(), "10.77.45.191"},
		{IPv4(prefix4, key.ID(), 1).String(), "10.77.36.186"},
		{IPv6(netip.MustParsePrefix("fd77:1:2::/48"), key.ID()).String(), "fd77:1:2:21fe:31df:a154:a261:626b"},
		{IPv6(netip.MustParsePrefix("fd77:1:2:3::/64"), key.ID()).String(), "fd77:1:2:3:31df:a154:a261:626b"},
	} {
		if c.got != c.want {
			t.Errorf("got %s, want %s", c.got, c.want)
		}
	}
}

func TestSignatureHoldsForOneKeyPurposeAndBody(t *testing.T) {
	key := NewKey(Seed{1})
	signature := key.Sign("pay", []byte("ment"))
	if !Verify(key.Public(), "pay", []byte("ment"), signature) {
		t.Fatal("a true signature is refused")
	}
	for name, verified := range map[string]bool{
		"another key":      Verify(NewKey(Seed{2}).Public(), "pay", []byte("ment"), signature),
		"another purpose":  Verify(key.Public(), "owe", []byte("ment"), signature),
		"another body":     Verify(key.Public(), "pay", []byte("able"), signature),
		"another boundary": Verify(key.Public(), "paym", []byte("ent"), signature),
	} {
		if verified {
			t.Errorf("it holds for %s", name)
		}
	}
}

func TestChangedStatementIsNotGenuine(t *testing.T) {
	key := NewKey(Seed{1})
	statement := key.State(wire.Statement{
		Seq: 7, Addresses: []netip.Addr{netip.MustParseAddr("10.77.0.1")}, Ask: &wire.Ask{Required: 70},
	})
	arrivesGenuine := func(s wire.Statement) bool {
		messages, err := wire.ParseMessages(wire.AppendMessage(nil, &wire.Fetch{Route: wire.Route{key.ID()}, Known: &s}))
		return err == nil && Genuine(messages[0].(*wire.Fetch).Known)
	}
	if statement.Key != key.Public() || !arrivesGenuine(*statement) {
		t.Fatal("the statement is not the key's")
	}
	for i := range len(statement.Body) + len(statement.Signature) {
		changed := *statement
		if changed.Body = slices.Clone(statement.Body); i < len(changed.Body) {
			changed.Body[i] ^= 1 << (i % 8)
		} else {
			changed.Signature[i-len(changed.Body)] ^= 1 << (i % 8)
		}
		if arrivesGenuine(changed) {
			t.Errorf("byte %d can be changed", i)
		}
	}
	longer := *statement
	longer.Body = append(slices.Clone(statement.Body), 0x7f, 0, 0)
	if arrivesGenuine(longer) {
		t.Error("a record can be added")
	}
}
