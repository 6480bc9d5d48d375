// Package wireshark_test has tshark run meshd.lua.
package wireshark_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"encoding/xml"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/wire"
)

func TestMain(m *testing.M) { need.Main(m) }

// pcap puts each payload into an Ethernet frame, padded as a device would.
func pcap(payloads [][]byte) []byte {
	const magic, version, snapLength, ethernet, shortest = 0xa1b2c3d4, 2<<16 | 4, 1 << 16, 1, 60
	var file []byte
	words := func(values ...uint32) {
		for _, v := range values {
			file = binary.BigEndian.AppendUint32(file, v)
		}
	}
	words(magic, version, 0, 0, snapLength, ethernet)
	for i, payload := range payloads {
		frame := binary.BigEndian.AppendUint16([]byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1}, uint16(wire.EtherMesh))
		frame = slices.Concat(frame, payload, make([]byte, max(0, shortest-len(frame)-len(payload))))
		words(uint32(i), 0, uint32(len(frame)), uint32(len(frame)))
		file = append(file, frame...)
	}
	return file
}

// element is a part of tshark's PDML output.
type element struct {
	Name     string    `xml:"name,attr"`
	Show     string    `xml:"show,attr"`
	Children []element `xml:",any"`
}

// decoded has the values of each field of a frame.
type decoded map[string][]string

func (d decoded) add(e element) decoded {
	d[e.Name] = append(d[e.Name], e.Show)
	for _, child := range e.Children {
		d.add(child)
	}
	return d
}

// complaints lists what tshark and the dissector hold against a frame.
func (d decoded) complaints() []string {
	all := []string{"_ws.lua.error", "_ws.malformed", "meshd.malformed", "meshd.unknown", "meshd.surplus"}
	return slices.DeleteFunc(all, func(name string) bool { return d[name] == nil })
}

func dissect(t *testing.T, payloads [][]byte) (frames []decoded) {
	t.Helper()
	// What the test traffic carries is no protocol, so it is not guessed at.
	cmd := exec.CommandContext(t.Context(), need.Program(t, "tshark"), "-n", "-X", "lua_script:meshd.lua", "-r", "-", "-T", "pdml",
		"-d", "udp.port==1-65535,echo")
	var stderr bytes.Buffer
	cmd.Stdin, cmd.Stderr = bytes.NewReader(pcap(payloads)), &stderr
	cmd.Env = append(os.Environ(), "HOME="+t.TempDir(), "XDG_CONFIG_HOME=") // an installed copy would clash
	output, err := cmd.Output()
	if err != nil || strings.Contains(stderr.String(), "Lua") {
		t.Fatalf("tshark: %v\n%s", err, &stderr)
	}
	var document element
	labtest.Must(t, xml.Unmarshal(output, &document))
	for _, packet := range document.Children {
		frames = append(frames, decoded{}.add(packet))
	}
	if len(frames) != len(payloads) {
		t.Fatalf("tshark read %d frames of %d", len(frames), len(payloads))
	}
	return frames
}

func readHexLines(t *testing.T, path string) (names []string, values [][]byte) {
	t.Helper()
	text, err := os.ReadFile(path)
	labtest.Must(t, err)
	for line := range strings.Lines(string(text)) {
		if words := strings.Fields(line); len(words) == 2 {
			value, err := hex.DecodeString(words[1])
			labtest.Must(t, err)
			names, values = append(names, words[0]), append(values, value)
		}
	}
	return names, values
}

func goldenFrames(t *testing.T) (names []string, frames [][]byte) {
	names, frames = readHexLines(t, "../../internal/wire/testdata/frames-v1.txt")
	kinds, datagrams := readHexLines(t, "../../internal/ledger/testdata/datagrams-v1.txt")
	for i, datagram := range datagrams {
		content := wire.Content{Datagram: datagram}
		frame := wire.AppendData(nil, &wire.Data{Content: content.Append(nil)}, &wire.Path{Hops: make([]wire.Hop, 1)})
		names, frames = append(names, "ledger-"+kinds[i]), append(frames, append(frame, make([]byte, wire.SealSize)...))
	}
	return names, frames
}

func TestGoldenFramesAreDecodedToTheLastByte(t *testing.T) {
	want := map[string]string{
		"greeting-done":        "meshd.greeting.done=1 meshd.greeting.broadcasts=12 meshd.greeting.mtu=1500",
		"greeting-prefixes":    "meshd.greeting.prefix_v4=10.88.0.0 meshd.greeting.prefix6_length=48",
		"data-unaccepted":      "meshd.unaccepted.prefix_v4=192.168.1.0 meshd.unaccepted.prefix_length=24",
		"hello":                "meshd.kind=3 meshd.tags=2 meshd.hello.interval_ms=4000 meshd.hello.leaf=0 meshd.heard.unicast=250 meshd.hello.power=7",
		"padded-ack-wanted":    "meshd.message=0,2 meshd.ack_wanted.serial=19",
		"ack":                  "meshd.counter=258 meshd.ack.counter=513 meshd.heard.broadcast=200",
		"self-state":           "meshd.self_state.foes=2 meshd.self_state.enforcing=1",
		"request":              "meshd.ask.address_v4=10.77.0.3 meshd.ask.required_trust=75 meshd.ask.radius=6 meshd.avoid.trust=25 meshd.rating.refuses=1",
		"manifest":             "meshd.message=6 meshd.manifest.crc=3421780262,7",
		"missing":              "meshd.message=7 meshd.missing.crc=7",
		"hello-directory":      "meshd.hello.directory=0x00d16e57",
		"news":                 "meshd.message=8 meshd.statement.version=1.2.0 meshd.statement.group_v4=239.2.3.1 meshd.directory.silent_s=60 meshd.link_list.serial=3",
		"reply-unasked":        "meshd.reply.unasked=1",
		"compare":              "meshd.message=9 meshd.directory.round=9 meshd.compare.buckets=2",
		"inventory":            "meshd.message=10 meshd.inventory.seq=40",
		"want":                 "meshd.message=11 meshd.want.nodes=1",
		"hello-speed":          "meshd.hello.speed=201",
		"request-performance":  "meshd.performance.speed=93 meshd.performance.speed_back=161 meshd.performance.delay=201",
		"reply-performance":    "meshd.performance.speed=93,0 meshd.performance.delay=201,0",
		"fetch-performance":    "meshd.performance.speed_back=161",
		"update-performance":   "meshd.performance.speed=93,0",
		"inquiry-allowance":    "meshd.inquiry.allowance_ms=600",
		"request-carrying":     "meshd.message=16,17 meshd.statement.seq=41,77",
		"request-reliable":     "meshd.reliable.min_factor=4 meshd.reliable.backups=2 meshd.request.next=1",
		"request-priced":       "meshd.bid.weight=14 meshd.bid.energy_cost=3",
		"request-split":        "meshd.split.interval=5 meshd.split.return=1",
		"reply":                "meshd.statement.name=target meshd.statement.address_v6=fd00::3 meshd.rating.trust=70,100,100,70 meshd.hop.mtu=1500,1400 meshd.reply.fork=0",
		"reply-priced":         "meshd.quote.weight=21",
		"update":               "meshd.distance.seq=76 meshd.statement.prefix_length=24",
		"found":                "meshd.found.weight=30,4294967295",
		"signal":               "meshd.signal.kind=2 meshd.outline.forward=2 meshd.outline.disjoint=1",
		"multicast":            "meshd.multicast.number=9 meshd.multicast.flood=1 meshd.multicast.children=1 meshd.branch.depth=2 ip.dst=239.2.3.1",
		"multicast-part":       "meshd.part.serial=5 meshd.part.count=2",
		"interest":             "meshd.multicast.group_v4=239.2.3.1 meshd.branch.wanted=1 meshd.branch.latest=9",
		"inquiry":              "meshd.chase.hops=9 meshd.question.window_ms=750",
		"report":               "meshd.testimony.count=37,0 meshd.testimony.congested=1,0 meshd.sighting.level=0,255",
		"data-ipv4":            "meshd.data.nodes=1 ip.dst=10.77.0.3 udp.dstport=9",
		"data-ipv6-segment":    "meshd.data.nodes=3 meshd.data.loop=41 meshd.data.return=1 ipv6.dst=fd00::3 udp.dstport=9",
		"data-reliable":        "meshd.sequence.floor=7 meshd.progress.next=4 ip.src=10.77.0.1",
		"data-priced":          "meshd.consent.reserve=2000 meshd.coin.index=1 meshd.accepted.known=1",
		"request-flood-back":   "meshd.ask.flood_back=1 meshd.ask.flooded_back=0",
		"request-flooded-back": "meshd.ask.flood_back=0 meshd.ask.flooded_back=1",
		"receipt-buckets":      "meshd.receipt.whole_buckets=0x8004 meshd.sighting.level=2",
		"data-path-change":     "meshd.route=3 meshd.path_change.delivery=20 meshd.path_change.stalled=1 meshd.path.hops=2",
		"data-initiation":      "meshd.content=14",
		"data-response":        "meshd.content=15",
		"data-encrypted":       "meshd.content=131,13 meshd.sequence.number=9 ip.dst=",
		"data-no-session":      "meshd.content=16",
		"ledger-report":        "meshd.ledger.delivered=10 meshd.coin.index=12",
		"ledger-balance":       "meshd.ledger.amount=-280",
	}
	booleans := strings.NewReplacer("True", "1", "False", "0") // as Wireshark 4.2 and later show them
	names, frames := goldenFrames(t)
	for i, frame := range dissect(t, frames) {
		if frame["meshd.length"] == nil || len(frame.complaints()) > 0 {
			t.Errorf("%s has %v: %v", names[i], frame.complaints(), frame["_ws.expert.message"])
		}
		for pair := range strings.FieldsSeq(want[names[i]]) {
			field, value, _ := strings.Cut(pair, "=")
			if got := booleans.Replace(strings.Join(frame[field], ",")); got != value {
				t.Errorf("%s: %s is %q, want %s", names[i], field, got, value)
			}
		}
		delete(want, names[i])
	}
	if len(want) > 0 {
		t.Errorf("there are no golden frames for %v", want)
	}
}

func TestFramesFromTheFutureAreMarked(t *testing.T) {
	unicast := func(records ...byte) []byte { return wire.AppendControl(nil, wire.KindUnicast, 1, records, 0) }
	future := [][]byte{
		{2, 2, 0, 4},
		{1, 9, 0, 5, 0},
		{1, 9, 0, 4},
		unicast(99, 0, 1, 7),
		unicast(99, 0, 0),
		unicast(2, 0, 5, 0, 0, 0, 19, 7),
	}
	for i, frame := range dissect(t, future) {
		if got := frame.complaints(); !slices.Equal(got, []string{"meshd.unknown", "meshd.surplus"}) {
			t.Errorf("%x has %v: %v", future[i], got, frame["_ws.expert.message"])
		}
	}
}

func TestAnAbridgedRecordIsNamed(t *testing.T) {
	records := new(wire.Glossary).Abridge(nil, wire.AppendMessage(nil, &wire.SelfState{}))
	frame := dissect(t, [][]byte{wire.AppendControl(nil, wire.KindUnicast, 1, records, 0)})[0]
	if !slices.Equal(frame["meshd.message"], []string{"133"}) || frame["meshd.abridged"] == nil || len(frame.complaints()) > 0 {
		t.Errorf("%x is dissected as %v", records, frame)
	}
}

func TestDamagedFramesRaiseNoLuaError(t *testing.T) {
	const stride = 7
	_, frames := goldenFrames(t)
	var overlong, damaged [][]byte
	for _, frame := range frames {
		overlong = append(overlong, slices.Concat(frame[:2], []byte{0xff}, frame[3:]))
		for at := wire.HeaderSize + len(damaged)%stride; at < len(frame); at += stride {
			damaged = append(damaged, slices.Concat(frame[:at], []byte{^frame[at]}, frame[at+1:]))
		}
	}
	all := slices.Concat(overlong, damaged)
	for i, frame := range dissect(t, all) {
		if frame["_ws.lua.error"] != nil || i < len(overlong) && frame["meshd.malformed"] == nil {
			t.Errorf("%x has %v: %v", all[i], frame.complaints(), frame["_ws.expert.message"])
		}
	}
}
