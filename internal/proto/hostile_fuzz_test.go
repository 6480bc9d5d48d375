package proto_test

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// Building a mesh costs far more than sending it a frame, so one mesh takes many runs of the
// fuzz target. A failure may therefore need all of those runs. They are saved as a record in
// recordDir, which TestRecordedSieges plays again; the single input that "go test" saves is of no use.

const (
	recordDir    = "testdata/sieges"
	runsPerSiege = 1000
	// keptPerKind is how many of the latest frames of each kind the mimic can repeat.
	keptPerKind = 16
)

// blow is the input of one run: one garbled frame, and a pause for the mesh to act on it.
type blow struct {
	Pause, Kind, Which, How byte
	Noise                   uint64 // decides which fields change, and to what
}

// record is all that a siege is a function of.
type record struct {
	Seed  uint64
	Blows []blow
}

// siege is a mesh with live flows under all four strategies, and a mimic beside every node.
type siege struct {
	record
	mimic  *mimic
	noise  *rand.PCG
	flows  []*sim.Flow
	kinds  []string // in the order in which they were first heard
	latest map[string][]overheardFrame
	sent   map[string]int
}

func newSiege(seed uint64) *siege {
	s := &siege{record: record{Seed: seed}, noise: rand.NewPCG(seed, 1), latest: map[string][]overheardFrame{}, sent: map[string]int{}}
	w := sim.New(hostileNodes, hostileConfig(seed))
	s.mimic = newMimic(w, seed)
	s.mimic.random, w.Trace = rand.New(s.noise), s.hear
	w.Run(100 * time.Millisecond)
	s.flows = hostileFlows(w)
	for from, flow := range []sim.FlowOptions{{Size: 40, IPv6: true}, {Size: 1450}} { // the second travels in halves
		flow.Rate = 1
		w.Flow(from, 3, flow)
	}
	// Node 3 does not accept this LAN, and says so.
	w.Hosts[6].Reconfigure(func(s *proto.Settings) { s.Announce = prefixes("192.168.5.0/24") })
	w.Flow(6, 3, sim.FlowOptions{From: lanHost, Size: 40, Rate: 1})
	w.Run(500 * time.Millisecond)
	s.upset(int(seed % 12))
	return s
}

// upset troubles the mesh every so often, to give the mimic inquiries, repairs and farewells to copy.
func (s *siege) upset(round int) {
	const period, lasting = 3 * time.Second, time.Second
	w := s.mimic.world
	h := w.Hosts[[]int{5, 2, 1}[round%3]]
	switch round % 4 {
	case 0, 2:
		h.Conduct.Drop = 1
		w.After(lasting, func() { h.Conduct.Drop = 0 })
	case 1:
		h.Stop()
		w.After(lasting, h.Start)
	case 3:
		h.Kill()
		w.After(lasting, h.Start)
	}
	w.Hosts[0].Do(func(now time.Time) { w.Hosts[0].Node.SendDatagram(now, w.Hosts[3].ID(), []byte("a ledger's")) })
	w.After(period, func() { s.upset(round + 1) })
}

// kindsOf names the messages in a control frame, or the parts that a data frame has.
func kindsOf(w *sim.World, frame wire.Envelope) (kinds []string) {
	if frame.Type != wire.EtherMesh {
		return []string{"plain"}
	}
	for _, m := range w.Messages(frame) {
		kinds = append(kinds, reflect.TypeOf(m).Elem().Name())
	}
	if kind, body, _ := wire.Open(frame.Payload); kind == wire.KindData {
		data, _ := wire.ParseData(body)
		if data.Pair != 0 {
			kinds = append(kinds, "data.Segment")
		}
		content, _ := wire.ParseContent(w.Plaintext(&data))
		for field, value := range reflect.ValueOf(content).Fields() {
			if !value.IsZero() {
				kinds = append(kinds, "data."+field.Name)
			}
		}
	}
	return kinds
}

func (s *siege) hear(from *sim.Host, frame wire.Envelope) {
	if from == nil {
		return
	}
	s.mimic.noteStatements(frame)
	for _, kind := range kindsOf(s.mimic.world, frame) {
		kept := s.latest[kind]
		if kept == nil {
			s.kinds = append(s.kinds, kind)
		}
		s.latest[kind] = append(kept[max(0, len(kept)+1-keptPerKind):], overheardFrame{from, frame})
	}
}

// strike plays one blow. It returns an error if a node panics, or the routes loop.
func (s *siege) strike(b blow) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	s.Blows = append(s.Blows, b)
	s.noise.Seed(b.Noise, uint64(len(s.Blows)))
	w, kind := s.mimic.world, s.kinds[int(b.Kind)%len(s.kinds)]
	kept := s.latest[kind]
	if frame := kept[len(kept)-1-int(b.Which)%len(kept)]; frame.Type == wire.EtherMesh {
		s.mimic.repeatFrame(frame, b.How)
	} else {
		s.repeatPlain(frame.Envelope, b.How)
	}
	s.sent[kind]++
	w.Run(time.Duration(2+b.Pause%16) * time.Millisecond)
	if h := w.Hosts[len(s.Blows)/16%len(w.Hosts)]; len(s.Blows)%16 == 0 && h.Node != nil {
		h.Node.Routes(w.Now())
		h.Node.Neighbors(w.Now())
		h.Node.Topology(w.Now())
	}
	return errors.Join(w.Loops...)
}

// repeatPlain sends a plain packet as the mimic's own, with some bytes of its headers changed.
func (s *siege) repeatPlain(frame wire.Envelope, how byte) {
	const headers = 48
	frame.From, frame.Payload = s.mimic.MAC, slices.Clone(frame.Payload)
	for range how % 4 {
		frame.Payload[s.mimic.random.IntN(min(headers, len(frame.Payload)))] = byte(s.mimic.random.Uint32())
	}
	s.mimic.Transmit(frame)
}

// save writes a record to dir, and returns the file's path.
func (r record) save(dir string) (string, error) {
	text, err := json.Marshal(r)
	sum := sha256.Sum256(text)
	path := filepath.Join(dir, fmt.Sprintf("%x.json", sum[:8]))
	return path, errors.Join(err, os.MkdirAll(dir, 0o755), os.WriteFile(path, text, 0o644))
}

func replay(t *testing.T, path string) *siege {
	t.Helper()
	var r record
	text, err := os.ReadFile(path)
	if err := errors.Join(err, json.Unmarshal(text, &r)); err != nil {
		t.Fatal(err)
	}
	s := newSiege(r.Seed)
	for i, b := range r.Blows {
		if err := s.strike(b); err != nil {
			t.Fatalf("%s, blow %d: %v", path, i, err)
		}
	}
	return s
}

func randomBlow(r *rand.Rand) blow {
	n := r.Uint32()
	return blow{byte(n), byte(n >> 8), byte(n >> 16), byte(n >> 24), r.Uint64()}
}

// The arguments are numbers, since the fuzzer would spend most of its time on shortening a slice.
func FuzzHostileMessages(f *testing.F) {
	random := rand.New(rand.NewPCG(0, 3))
	for kind := range byte(32) {
		b := randomBlow(random)
		f.Add(b.Pause, kind, b.Which, b.How, b.Noise)
	}
	var s *siege
	var sieges uint64
	f.Fuzz(func(t *testing.T, pause, kind, which, how byte, noise uint64) {
		if s == nil || len(s.Blows) == runsPerSiege {
			s = newSiege(noise + sieges)
			sieges++
		}
		b, before := blow{pause, kind, which, how, noise}, s.record
		save := func() (string, error) {
			return record{before.Seed, append(slices.Clone(before.Blows), b)}.save(recordDir)
		}
		// The fuzzer kills a run that takes ten seconds, and a hang needs its record too.
		defer time.AfterFunc(8*time.Second, func() { _, _ = save() }).Stop()
		if failure := s.strike(b); failure != nil {
			s = nil
			path, err := save()
			t.Fatalf("%v\n\"go test -run TestRecordedSieges\" repeats this from %s", errors.Join(failure, err), path)
		}
	})
}

func TestRecordedSieges(t *testing.T) {
	t.Parallel()
	paths, err := filepath.Glob(filepath.Join(recordDir, "*.json"))
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) { replay(t, path) })
	}
}

func randomSiege(t *testing.T, seed uint64, runs int) *siege {
	t.Helper()
	s, random := newSiege(seed), rand.New(rand.NewPCG(seed, 3))
	for i := range runs {
		if err := s.strike(randomBlow(random)); err != nil {
			t.Fatalf("seed %d, blow %d: %v", seed, i, err)
		}
	}
	return s
}

func TestASiegeSendsEveryKindOfFrameToALiveMesh(t *testing.T) {
	t.Parallel()
	sent := map[string]int{}
	for seed := range uint64(6) {
		s := randomSiege(t, seed, runsPerSiege)
		maps.Copy(sent, s.sent)
		now := s.mimic.world.Now()
		for from, flow := range s.flows {
			if share := flow.Delivered(now.Add(-s.mimic.world.Elapsed()), now); share == 0 {
				t.Errorf("seed %d: node %d's flow is dead", seed, from)
			}
		}
	}
	want := []string{
		"Hello", "AckWanted", "Ack", "Goodbye", "SelfState", "Request", "Reply", "Fetch", "Update", "Broken",
		"Query", "Receipt", "Inquiry", "Report", "Found", "Signal", "plain", "data.Segment",
	}
	for field := range reflect.TypeFor[wire.Content]().Fields() {
		want = append(want, "data."+field.Name)
	}
	for _, kind := range want {
		if sent[kind] == 0 {
			t.Errorf("the mimic never sent a frame with %s", kind)
		}
	}
}

func TestASiegeIsRepeatedFromItsRecord(t *testing.T) {
	t.Parallel()
	first := randomSiege(t, 2, 500)
	path, err := first.save(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	again := replay(t, path)
	if !reflect.DeepEqual(first.kinds, again.kinds) {
		t.Fatalf("heard %v, and then %v", first.kinds, again.kinds)
	}
	for _, kind := range first.kinds {
		if !slices.EqualFunc(first.latest[kind], again.latest[kind], func(a, b overheardFrame) bool { return slices.Equal(a.Payload, b.Payload) }) {
			t.Errorf("the last frames with %s differ", kind)
		}
	}
}

func TestTargetsAcceptTheMimicsDataFrames(t *testing.T) {
	s := newSiege(0)
	w, m := s.mimic.world, s.mimic
	source, target := w.Hosts[0], w.Hosts[3]
	repeatLatest := func(kind string) {
		for _, frame := range slices.Backward(s.latest[kind]) {
			if frame.from == source {
				m.repeatFrame(frame, 0)
				w.Run(300 * time.Millisecond)
				return
			}
		}
		t.Fatalf("the source sent no %s", kind)
	}
	w.Run(1500 * time.Millisecond)
	m.Say(&wire.Request{Path: wire.Path{From: m.Key.ID()}, Origin: m.Key.State(wire.Statement{Seq: 1, Abilities: wire.ProvesFreshness, Epoch: 1})})
	for range 20 { // until the stream's own frames no longer carry a proof
		w.Run(10 * time.Millisecond)
		source.Do(func(now time.Time) { source.Node.SendDatagram(now, target.ID(), []byte("later")) })
	}
	repeatLatest("data.Datagram")
	if !slices.ContainsFunc(target.Datagrams, func(d output.Datagram) bool { return d.From == m.Key.ID() }) {
		t.Error("the mimic's frame was not accepted, so what it garbles is never read")
	}
}
