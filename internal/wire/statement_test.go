package wire

import (
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// carrying returns a message with the statement in it, and more records at the end of its body.
func carrying(s Statement, records ...byte) *Fetch {
	s.Encode()
	s.Body = append(s.Body, records...)
	return &Fetch{Route: Route{node(0)}, Known: &s}
}

func TestUnknownRecordsOfAStatementSurviveRelaying(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sent := carrying(arbitrary[Statement]().Draw(t, "statement"), rawRecord(0x7f, someBytes.Draw(t, "value")...)...)
		relayed, err := ParseMessages(encode(sent))
		if err != nil {
			t.Fatal(err)
		}
		wantSame(t, encode(relayed...), encode(sent))
		wantMessages(t, encode(relayed...), sent)
	})
}

func TestStatementThatMustBeUnderstoodTakesItsFrameWithIt(t *testing.T) {
	wantRefused(t, encode(&Goodbye{}, carrying(Statement{}, rawRecord(0xff)...)), ErrUnsupported)
}

func fullStatement() Statement {
	addr := netip.MustParseAddr("fd00::1")
	return Statement{
		Addresses: slices.Repeat([]netip.Addr{addr}, MaxAddresses),
		Prefixes:  slices.Repeat([]netip.Prefix{netip.PrefixFrom(addr, 128)}, MaxPrefixes),
		Ask: &Ask{
			Address: addr, Avoid: make([]Avoid, MaxAvoid),
			Reliable: &ReliableTerms{}, Split: &SplitTerms{Interval: 1}, Priced: &PricedTerms{Excluded: make([]NodeID, MaxPricedHops-1)},
		},
	}
}

func TestStatementWithFullListsIsAccepted(t *testing.T) {
	m := carrying(fullStatement())
	wantMessages(t, encode(m), m)
}

func TestImpossibleStatementIsRefused(t *testing.T) {
	full := fullStatement()
	for name, m := range map[string]*Fetch{
		"too many addresses": carrying(Statement{Addresses: append(full.Addresses, full.Addresses[0])}),
		"too many prefixes":  carrying(Statement{Prefixes: append(full.Prefixes, full.Prefixes[0])}),
		"too much to avoid":  carrying(Statement{Ask: &Ask{Avoid: make([]Avoid, MaxAvoid+1)}}),
		"too long":           carrying(Statement{}, rawRecord(0x7f, make([]byte, maxStatement)...)...),
		"absent address":     carrying(Statement{Addresses: []netip.Addr{{}}}),
		"IPv4 as IPv6":       carrying(Statement{Addresses: []netip.Addr{netip.MustParseAddr("::ffff:10.0.0.1")}}),
		"five-byte address":  carrying(Statement{}, rawRecord(typeAddresses, 1, 5, 10, 0, 0, 0, 1)...),
		"host bits":          carrying(Statement{Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.1/24")}}),
		"33-bit prefix":      carrying(Statement{}, rawRecord(typePrefixes, 1, 4, 10, 0, 0, 0, 33)...),
		"more than trust":    carrying(Statement{Ask: &Ask{Required: FullTrust + 1}}),
		"cut record":         carrying(Statement{}, 0x7f, 0, 1),
		"cut head":           {Route: Route{node(0)}, Known: &Statement{Body: make([]byte, len(PublicKey{}))}},
	} {
		t.Run(name, func(t *testing.T) { wantRefused(t, encode(m), ErrMalformed) })
	}
}
