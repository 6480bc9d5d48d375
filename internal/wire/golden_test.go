package wire_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"meshd/internal/identity"
	"meshd/internal/wire"
)

const goldenFile = "testdata/frames-v1.txt"

var update = flag.Bool("update", false, "rewrite "+goldenFile)

// member is one of the nodes whose keys docs/wire-format.md gives.
type member struct {
	*identity.Keyring
	mac   wire.MAC
	nonce wire.Nonce
}

func newMember(n byte) member {
	key := identity.NewKey(identity.Seed(bytes.Repeat([]byte{n}, 32)))
	return member{identity.NewKeyring(key, nil), wire.MAC{2, 0, 0, 0, 0, n}, wire.Nonce(bytes.Repeat([]byte{n << 4}, 16))}
}

func sure[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (m member) derive(peer member, purpose identity.Purpose, context ...[]byte) identity.Secret {
	return sure(m.Shared(peer.Public())).Derive(purpose, context...)
}

// tag is an end-to-end tag. Its key is named for m.
func (m member) tag(peer member, purpose identity.Purpose, covered []byte) wire.Tag {
	key := m.Public()
	return m.derive(peer, purpose, key[:]).Tagger().Tag(identity.Hash(covered))
}

func (m member) tagFrame(frame []byte, receivers ...member) []byte {
	digest := identity.Hash(frame)
	for _, to := range receivers {
		tag := m.derive(to, "meshd link", m.mac[:], to.mac[:], m.nonce[:], to.nonce[:]).Tagger().Tag(digest)
		frame = append(frame, tag[:]...)
	}
	return frame
}

// Source reaches target through relay.
var (
	source, relay, target = newMember(1), newMember(2), newMember(3)

	poor  = wire.Rating{Cost: 6, Trust: 70, Factor: 9, Quality: 230, Probation: true, Refuses: true, Rumoured: true}
	clean = wire.Rating{Cost: 4, Trust: 100, Factor: 10, Quality: 255, Busy: true}
	whole = wire.Path{From: source.ID(), Hops: []wire.Hop{
		{To: relay.ID(), Out: poor, Back: clean, MTU: 1500},
		{To: target.ID(), Out: clean, Back: poor, MTU: 1400},
	}}
	start    = wire.Path{From: source.ID()}
	avoided  = []wire.Avoid{{From: relay.ID(), To: target.ID(), Trust: 25}}
	pair     = wire.PairID{Source: source.ID(), Seq: 41}
	degraded = []wire.NeighborRating{{ID: relay.ID().Short(), Rating: poor}}

	announcement = target.State(wire.Statement{
		Seq: 77, Settled: true, Name: "target",
		Addresses: []netip.Addr{netip.MustParseAddr("10.77.0.3"), netip.MustParseAddr("fd00::3")},
		Prefixes:  []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")},
	})

	// UDP from port 40000 to port 9, over IPv4 and IPv6.
	packet4 = sure(hex.DecodeString("45000020000100004011662f0a4d00010a4d0003" + "9c400009000c00006d657368"))
	packet6 = sure(hex.DecodeString("60000000000c1140" + "fd000000000000000000000000000001" + "fd000000000000000000000000000003" +
		"9c400009000c88b96d657368"))
)

// example is a frame, and what it must be read as.
type example struct {
	name  string
	frame []byte
	reading
}

type reading struct {
	Kind     wire.Kind
	Greeting wire.Greeting
	Counter  uint64
	Messages []wire.Message
	Data     wire.Data
	Route    wire.Route
	Content  wire.Content
}

func greeting(name string, from, to member, echo wire.Nonce, done bool) example {
	g := wire.Greeting{Key: from.Public(), Nonce: from.nonce, Echo: echo, Done: done, Boot: 0xb007, Broadcasts: 12, MTU: 1500}
	frame := from.tagFrame(wire.AppendGreeting(nil, g), to)
	if echo == (wire.Nonce{}) {
		clear(frame[len(frame)-wire.TagSize:])
	}
	return example{name, frame, reading{Kind: wire.KindGreeting, Greeting: g}}
}

func greetingWith(name string, prefixes wire.MeshPrefixes) example {
	g := wire.Greeting{Key: source.Public(), Nonce: source.nonce, Echo: relay.nonce, MTU: 1500, Prefixes: prefixes}
	return example{name, source.tagFrame(wire.AppendGreeting(nil, g), relay), reading{Kind: wire.KindGreeting, Greeting: g}}
}

func control(name string, kind wire.Kind, records []byte, m wire.Message, receivers ...member) example {
	const counter = 0x0102
	frame := wire.AppendControl(nil, kind, counter, wire.AppendMessage(records, m), len(receivers))
	return example{name, source.tagFrame(frame, receivers...), reading{Kind: kind, Counter: counter, Messages: []wire.Message{m}}}
}

func unicast(name string, m wire.Message) example {
	return control(name, wire.KindOf(m), nil, m, relay)
}

func broadcast(name string, m wire.Message) example {
	return control(name, wire.KindBroadcast, nil, m, relay, target)
}

func wrapped(name string, segment wire.Segment, c wire.Content) example {
	d := wire.Data{Stream: 0x1122334455667788, Number: 5, Origin: source.ID(), Target: target.ID(), Segment: segment, Content: c.Append(nil)}
	d.Seal = source.seal(target, &d)
	return example{name, append(wire.AppendData(nil, &d, &whole), d.Seal...), reading{Kind: wire.KindData, Data: d, Route: whole.Route(), Content: c}}
}

func linkExamples() []example {
	certificate := target.Certify(source.ID())
	heard := wire.Heard{Broadcast: 200, Unicast: 250}
	return []example{
		greeting("greeting-first", source, relay, wire.Nonce{}, false),
		greeting("greeting-answer", relay, source, source.nonce, false),
		greeting("greeting-done", source, relay, relay.nonce, true),
		greetingWith("greeting-default-prefixes", wire.DefaultPrefixes),
		greetingWith("greeting-prefixes", wire.MeshPrefixes{IPv4: netip.MustParsePrefix("10.88.0.0/16"), IPv6: wire.DefaultPrefixes.IPv6}),
		broadcast("hello", &wire.Hello{
			Interval: 4 * time.Second, Multihomed: true, Factor: 8, Emission: 100,
			Neighbors: []wire.HeardFrom{{ID: relay.ID().Short(), Heard: heard, Power: 7}}, Opinions: []wire.Opinion{{Cost: 5, Trust: 90}},
		}),
		control("padded-ack-wanted", wire.KindUnicast, wire.AppendPadding(nil, 8), &wire.AckWanted{Serial: 19}, relay),
		unicast("ack", &wire.Ack{Counter: 513, Heard: heard}),
		broadcast("goodbye", &wire.Goodbye{}),
		broadcast("self-state", &wire.SelfState{
			Serial: 3, Friends: []wire.NodeID{relay.ID()}, Foes: []wire.NodeID{target.ID(), {4}},
			Relieved: []wire.NodeID{{4}}, Selfish: []wire.NodeID{target.ID()}, Enforcing: true, Certificate: &certificate,
		}),
		unicast("manifest", &wire.Manifest{Packets: []uint32{0xcbf43926, 7}}),
		unicast("missing", &wire.Missing{Packets: []uint32{7}}),
	}
}

func discoveryExamples() []example {
	asking := func(ask wire.Ask) *wire.Statement {
		ask.Node = target.ID()
		return source.State(wire.Statement{Seq: 41, Ask: &ask})
	}
	distance, manager := wire.Distance{Seq: 76, Hops: 2}, relay.Public()
	reply := &wire.Reply{Token: 0x70ce, Renew: true, Taken: true, Answers: 41, Target: announcement, Path: whole, Distance: distance}
	quoted := *reply
	quoted.Quotes = []wire.Quote{{Relay: relay.Public(), Weight: 21, Tag: relay.tag(source, "meshd quote", reply.Covered(21))}}
	managed := *reply
	managed.Manager = &manager
	signal := &wire.Signal{
		Route: whole.Route(), Kind: wire.PairInfo, Pair: pair, Sender: source.Public(), Serial: 2, Path: whole.Reversed(), Avoid: avoided,
		Outline: &wire.Outline{Forward: []wire.NodeID{relay.ID(), target.ID()}, Return: []wire.NodeID{target.ID()}, Disjoint: true},
	}
	signal.Tag = source.tag(target, "meshd signal", signal.Covered())
	return []example{
		broadcast("request", &wire.Request{Path: start, Beyond: 75, Degraded: degraded, Origin: asking(wire.Ask{
			Address: netip.MustParseAddr("10.77.0.3"), Direct: true, Required: 75, Avoid: avoided, Radius: 6, Exclude: []wire.ShortID{{4}},
		})}),
		broadcast("request-flood-back", &wire.Request{Path: start, Origin: asking(wire.Ask{FloodBack: true})}),
		broadcast("request-flooded-back", &wire.Request{Path: start, Origin: asking(wire.Ask{Direct: true, FloodedBack: true})}),
		broadcast("request-carrying", &wire.Request{Path: start, Origin: asking(wire.Ask{Carried: wire.AppendMessage(nil, reply)})}),
		broadcast("request-reliable", &wire.Request{Path: start, Next: degraded, Origin: asking(wire.Ask{
			Reliable: &wire.ReliableTerms{MinFactor: 4, MaxNext: 3, Backups: 2},
		})}),
		broadcast("request-priced", &wire.Request{
			Path: start, Origin: asking(wire.Ask{Priced: &wire.PricedTerms{Excluded: []wire.NodeID{relay.ID()}}}),
			Bid: &wire.Bid{Weight: 14, EnergyCost: 3, Powers: []wire.LinkPower{{ID: relay.ID().Short(), Power: 7}}},
		}),
		broadcast("request-split", &wire.Request{Path: start, Origin: asking(wire.Ask{Split: &wire.SplitTerms{Interval: 5, Pair: pair, Return: true}})}),
		unicast("reply", reply),
		unicast("reply-abilities", &wire.Reply{Path: whole, Distance: distance, Target: target.State(wire.Statement{
			Seq: 77, Abilities: wire.ProvesFreshness, Epoch: 0xe90c,
		})}),
		unicast("reply-priced", &quoted),
		unicast("reply-split", &managed),
		unicast("fetch", &wire.Fetch{Route: whole.Route(), Path: start, Beyond: 77, Known: announcement, Follow: true}),
		unicast("update", &wire.Update{Address: announcement.Addresses[0], Target: announcement, Path: whole, Distance: distance}),
		unicast("update-nowhere", &wire.Update{Address: announcement.Addresses[1]}),
		unicast("broken", &wire.Broken{Route: wire.Route{source.ID(), relay.ID()}, Next: target.ID(), Busy: true}),
		unicast("found", &wire.Found{Finder: target.ID(), Seq: 78, Weights: []wire.Money{30, wire.Unpayable}, Avoid: avoided}),
		unicast("signal", signal),
	}
}

func evidenceExamples() []example {
	token, asker := wire.Token{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12}, source.Public()
	question := wire.Question{Flow: 0xf10, Window: 750 * time.Millisecond, Salt: 0x5a17, Digests: []wire.PacketDigest{{ID: 5, Shape: wire.ShapeRigid, Body: 0xb0d1}}}
	sealed := source.derive(target, "meshd query", asker[:]).AEAD().Seal(nil, token[:], wire.SealedQuestion{Question: question}.Encode(), nil)
	receipt := &wire.Receipt{Token: token, Route: whole.Route().Reversed(), ReceiptBitmap: wire.ReceiptBitmap{Seen: 1, Level: 2}}
	receipt.Tag = source.tag(target, "meshd receipt", receipt.Covered())
	buckets := *receipt
	buckets.Seen |= 0x8004 << wire.WholeShift
	buckets.Tag = source.tag(target, "meshd receipt", buckets.Covered())
	report := &wire.Report{Token: token, Silent: wire.NodeID{4}, Chain: []wire.HopReport{
		{Witness: relay.Public(), ReceiptBitmap: wire.ReceiptBitmap{Seen: 1}, Count: 37, Grain: 2, Onward: 4, Congested: true},
		{Witness: target.Public(), ReceiptBitmap: wire.ReceiptBitmap{Level: wire.Blind}, Onward: 255, Unsure: true, Aside: true},
	}}
	report.Chain[1].Tag = source.tag(target, "meshd testimony", report.Covered(question, 1))
	report.Chain[0].Tag = source.tag(relay, "meshd testimony", report.Covered(question, 0))
	return []example{
		unicast("query", &wire.Query{Sealed: sealed, ProbeHeader: wire.ProbeHeader{Token: token, Asker: asker, Target: target.ID(), Route: whole.Route(), Pinned: true}}),
		unicast("receipt", receipt),
		unicast("receipt-buckets", &buckets),
		unicast("inquiry", &wire.Inquiry{Question: question, ProbeHeader: wire.ProbeHeader{Token: token, Asker: asker, Target: target.ID(), Route: start.Route(), Trail: 0xf10, Hops: 9}}),
		unicast("report", report),
	}
}

// performanceExamples have the trailing fields for speed, delay and load.
func performanceExamples() []example {
	timed := wire.Path{From: whole.From, Hops: slices.Clone(whole.Hops)}
	timed.Hops[0].Performance = wire.Performance{Speed: wire.SpeedOf(2e6), SpeedBack: wire.SpeedOf(100e6), Delay: wire.DelayOf(time.Second)}
	shared := timed.After(0)
	shared.Hops[0].Share = wire.SpeedOf(1e6)
	first, distance := wire.Path{From: timed.From, Hops: timed.Hops[:1]}, wire.Distance{Seq: 76, Hops: 2}
	header := wire.ProbeHeader{Token: wire.Token{1}, Asker: source.Public(), Target: target.ID(), Route: start.Route()}
	return []example{
		broadcast("hello-directory", &wire.Hello{Interval: 4 * time.Second, Directory: 0xd16e57}),
		broadcast("news", &wire.News{Round: 9, Present: []wire.ShortID{target.ID().Short()}, Records: []wire.Record{{
			Hearsay: wire.Hearsay{Silent: time.Minute, HoldsName: true},
			Statement: source.State(wire.Statement{Seq: 40, Name: "barn", Abilities: wire.KeepsDirectory, Details: &wire.Details{
				Version: "1.2.0", Groups: []netip.Addr{netip.MustParseAddr("239.2.3.1")},
			}}),
		}}, Lists: []wire.LinkList{{Node: source.ID().Short(), Serial: 3, Links: []wire.LinkTo{{ID: target.ID().Short(), Cost: wire.OneHop}}}}}),
		unicast("reply-unasked", &wire.Reply{Unasked: true, Target: announcement, Path: timed, Distance: distance}),
		unicast("compare", &wire.Compare{Round: 9, Buckets: []wire.Digest{7, 0}}),
		unicast("inventory", &wire.Inventory{Round: 9, Nodes: []wire.Listed{{ID: source.ID(), Seq: 40}}}),
		unicast("want", &wire.Want{Nodes: []wire.NodeID{source.ID()}}),
		broadcast("hello-speed", &wire.Hello{Interval: 4 * time.Second, Speed: wire.SpeedOf(1e9)}),
		broadcast("request-performance", &wire.Request{Path: first, Origin: source.State(wire.Statement{Seq: 41})}),
		unicast("reply-performance", &wire.Reply{Answers: 41, Target: announcement, Path: timed, Distance: distance}),
		unicast("fetch-performance", &wire.Fetch{Route: whole.Route(), Path: first}),
		unicast("update-performance", &wire.Update{Address: announcement.Addresses[0], Target: announcement, Path: timed, Distance: distance}),
		unicast("update-share", &wire.Update{Address: announcement.Addresses[0], Target: announcement, Path: shared, Distance: distance}),
		unicast("ack-queued", &wire.Ack{Counter: 513, Queued: true, Egress: wire.SpeedOf(5e6)}),
		unicast("inquiry-allowance", &wire.Inquiry{ProbeHeader: header, Allowance: 600 * time.Millisecond, Depth: 2}),
	}
}

func dataExamples() []example {
	coin := wire.Coin{Consent: 0xc0de, Index: 1, Preimage: wire.Preimage{0xc0, 0x11}}
	consent := source.Consent(wire.Consent{
		ID: coin.Consent, Target: target.ID(), Bank: wire.NodeID{4}, Anchor: coin.Preimage.Previous(coin.Consent),
		Coins: 1024, Reserve: 2000, Weight: 42, Relays: []wire.Asking{{Relay: relay.ID(), Weight: 21}},
	})
	change := wire.PathChange{Failed: wire.Route{source.ID(), {4}, target.ID()}, Delivery: 20, Stalled: true, Taken: whole}
	var plain wire.Segment
	return []example{
		wrapped("data-ipv4", plain, wire.Content{Packet: packet4}),
		wrapped("data-ipv6-segment", wire.Segment{Pair: 41, Return: true}, wire.Content{Packet: packet6}),
		wrapped("data-proof", plain, wire.Content{Packet: packet4, Proof: wire.Proof{Epoch: 0xe90c, First: 3}}),
		wrapped("data-challenge", plain, wire.Content{Challenge: wire.Challenge{Stream: 0x99, Epoch: 0xc4a1, Age: 90 * time.Second}}),
		wrapped("data-half", plain, wire.Content{Packet: packet4[:16], Half: wire.Half{Part: 1, ID: 300}}),
		wrapped("data-reliable", plain, wire.Content{
			Packet: packet4, Sequence: wire.Sequence{Number: 9, Floor: 7},
			Progress: wire.Progress{Stream: 0x99, Next: 4, Newly: 2, Beyond: []byte{6}},
		}),
		wrapped("data-priced", plain, wire.Content{Packet: packet4, Coin: coin, Consent: consent.Encode(), Accepted: wire.Accepted{Consent: 0xacce, Known: true}}),
		wrapped("data-path-change", plain, wire.Content{PathChange: change.Encode()}),
		wrapped("data-unaccepted", plain, wire.Content{Unaccepted: netip.MustParsePrefix("192.168.1.0/24")}),
		wrapped("data-datagram", plain, wire.Content{Datagram: []byte{1, 4, 0, 0, 0, 0, 0, 0, 0x11, 0x22}}),
	}
}

func examples() []example {
	return slices.Concat(linkExamples(), discoveryExamples(), evidenceExamples(), performanceExamples(), dataExamples(), sessionExamples(),
		multicastExamples())
}

func goldenFrames(t *testing.T) map[string][]byte {
	t.Helper()
	if *update {
		var text []byte
		for _, e := range examples() {
			text = fmt.Appendf(text, "%s %x\n", e.name, e.frame)
		}
		if err := os.WriteFile(goldenFile, text, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	frames := map[string][]byte{}
	for line := range strings.Lines(string(sure(os.ReadFile(goldenFile)))) {
		name, digits, _ := strings.Cut(strings.TrimSpace(line), " ")
		frames[name] = sure(hex.DecodeString(digits))
	}
	return frames
}

func read(payload []byte) (r reading, err error) {
	kind, frame, err := wire.Open(payload)
	switch r.Kind = kind; {
	case err != nil:
	case kind == wire.KindGreeting:
		r.Greeting, _, _, err = wire.ParseGreeting(frame)
	case kind == wire.KindData:
		if r.Data, err = wire.ParseData(frame); err == nil {
			r.Route = r.Data.Route(r.Data.Hops())
			r.Content, err = wire.ParseContent(r.Data.Content)
		}
	default:
		var c wire.Control
		if c, err = wire.ParseControl(frame); err == nil {
			r.Counter = c.Counter
			r.Messages, err = wire.ParseMessages(c.Records)
		}
	}
	return r, err
}

func TestGoldenFramesAreWrittenAndRead(t *testing.T) {
	golden := goldenFrames(t)
	for _, e := range examples() {
		if !bytes.Equal(e.frame, golden[e.name]) {
			t.Errorf("%s is written differently. If older nodes can still read it, run this test with -update.\n got %x\nwant %x", e.name, e.frame, golden[e.name])
		}
		got, err := read(golden[e.name])
		diff := cmp.Diff(e.reading, got, cmpopts.EquateComparable(netip.Addr{}, netip.Prefix{}), cmpopts.IgnoreUnexported(wire.Data{}))
		if err != nil || diff != "" {
			t.Errorf("%s from an older node is misread: %v (-want +got)\n%s", e.name, err, diff)
		}
		delete(golden, e.name)
	}
	for name := range golden {
		t.Errorf("%s is no longer tested, but older nodes still send it", name)
	}
}

func recordTypes(records []byte) (types []byte) {
	for ; len(records) > 0; records = records[3+int(binary.BigEndian.Uint16(records[1:])):] {
		types = append(types, records[0])
	}
	return types
}

// The parsers are asked which types they know, so that no list here can fall behind.
func TestEveryKindAndRecordTypeHasAGoldenFrame(t *testing.T) {
	const statementHead = 32 + 8 + 1
	var kinds, messages, contents, assertions []byte
	for _, frame := range goldenFrames(t) {
		r := sure(read(frame))
		kinds, contents = append(kinds, byte(r.Kind)), append(contents, recordTypes(r.Data.Content)...)
		for _, m := range r.Messages {
			messages = append(messages, wire.AppendMessage(nil, m)[0])
			switch m := m.(type) {
			case *wire.Request:
				assertions = append(assertions, recordTypes(m.Origin.Body[statementHead:])...)
			case *wire.Reply:
				assertions = append(assertions, recordTypes(m.Target.Body[statementHead:])...)
			case *wire.News:
				assertions = append(assertions, recordTypes(m.Records[0].Statement.Body[statementHead:])...)
			}
		}
	}
	for i := range 256 {
		n := byte(i)
		check := func(what string, golden []byte, understood bool, err error) {
			if known := understood || errors.Is(err, wire.ErrMalformed); known != slices.Contains(golden, n) {
				t.Errorf("%s %d: known to the parser: %v; has a golden frame: %v", what, n, known, !known)
			}
		}
		_, _, err := wire.Open([]byte{wire.Version, n, 0, wire.HeaderSize})
		check("frame kind", kinds, err == nil, err)

		record := []byte{n, 0, 1, 0xff}
		parsed, err := wire.ParseMessages(record)
		check("message type", messages, len(parsed) > 0, err)

		content, err := wire.ParseContent(record)
		_, encrypted := (&wire.Data{Content: append([]byte{n, 0, 4}, make([]byte, 4+wire.SealSize)...)[:7]}).Encrypted()
		check("content type", contents, encrypted || !reflect.DeepEqual(content, wire.Content{}), err)

		known := &wire.Statement{Body: append(make([]byte, statementHead), record...)}
		parsed, err = wire.ParseMessages(wire.AppendMessage(nil, &wire.Fetch{Route: start.Route(), Known: known}))
		check("statement record", assertions, err == nil && !reflect.DeepEqual(parsed[0].(*wire.Fetch).Known, known), err)
	}
}
