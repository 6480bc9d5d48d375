package proto_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto"
	"meshd/internal/proto/link"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/strategy"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

// mimic is a neighbour of every node. It repeats what it hears as if it were the
// sender, with valid tags, seals and signatures, but with fields changed.
type mimic struct {
	*sim.Rogue
	world  *sim.World
	keys   *identity.Keyring
	random *rand.Rand
	heard  []overheardFrame
	serial uint32
	// stated is the newest statement heard of each node. A data frame needs its target's epoch.
	stated map[wire.NodeID]*wire.Statement
}

type overheardFrame struct {
	from *sim.Host
	wire.Envelope
}

// noteStatements keeps the statements in an honest node's frame.
func (m *mimic) noteStatements(frame wire.Envelope) {
	for _, message := range m.world.Messages(frame) {
		var s *wire.Statement
		switch message := message.(type) {
		case *wire.Request:
			s = message.Origin
		case *wire.Reply:
			s = message.Target
		default:
			continue
		}
		if old := m.stated[s.Key.ID()]; old == nil || s.Seq > old.Seq {
			m.stated[s.Key.ID()] = s
		}
	}
}

func (m *mimic) someone() wire.NodeID {
	if i := m.random.IntN(len(m.world.Hosts) + 2); i < len(m.world.Hosts) {
		return m.world.Hosts[i].ID()
	}
	return m.Key.ID()
}

// garble puts the mimic in the place of a node throughout a value, and changes each field with some chance.
func (m *mimic) garble(v reflect.Value, as *sim.Host, chance float64) {
	change := m.random.Float64() < chance
	switch p := v.Addr().Interface().(type) {
	case *wire.NodeID:
		if *p == as.ID() {
			*p = m.Key.ID()
		} else if change {
			*p = m.someone()
		}
	case *wire.PublicKey:
		if *p == as.Key.Public() {
			*p = m.Key.Public()
		}
	case *netip.Addr:
		if *p == as.IPv4() || change {
			*p = sim.Address(100 + m.random.IntN(2))
		}
	case *netip.Prefix, *wire.Signature, *wire.Token:
	case **wire.Statement:
		if *p != nil && (*p).Key == as.Key.Public() {
			m.garble(reflect.ValueOf(*p).Elem(), as, chance)
			m.serial++
			(*p).Seq = wire.SeqNo(m.serial)
			*p = m.Key.State(**p)
		}
	default:
		m.garbleByKind(v, as, chance, change)
	}
}

func (m *mimic) garbleByKind(v reflect.Value, as *sim.Host, chance float64, change bool) {
	switch {
	case v.Kind() == reflect.Bool && change:
		v.SetBool(!v.Bool())
	case v.CanUint() && change:
		v.SetUint([]uint64{0, 1, v.Uint() + 1, v.Uint() - 1, ^uint64(0), m.random.Uint64()}[m.random.IntN(6)] & (1<<v.Type().Bits() - 1))
	case v.CanInt() && change:
		v.SetInt(int64(m.random.IntN(256)))
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			if v.Field(i).CanSet() {
				m.garble(v.Field(i), as, chance)
			}
		}
	case v.Kind() == reflect.Pointer && change && v.IsNil():
		v.Set(reflect.New(v.Type().Elem()))
	case v.Kind() == reflect.Pointer && change:
		v.SetZero()
	case v.Kind() == reflect.Pointer && !v.IsNil():
		m.garble(v.Elem(), as, chance)
	case v.Kind() == reflect.Slice:
		if change && v.Len() > 0 {
			v.Set([]reflect.Value{v.Slice(0, v.Len()-1), v.Slice(1, v.Len()), v.Slice(0, 0), reflect.AppendSlice(v, v)}[m.random.IntN(4)])
		}
		for i := 0; i < v.Len() && v.Type().Elem().Kind() != reflect.Uint8; i++ {
			m.garble(v.Index(i), as, chance)
		}
	}
}

// repeat sends one of the frames heard lately, garbled.
func (m *mimic) repeat(which, how byte) {
	m.repeatFrame(m.heard[len(m.heard)-1-int(which)%len(m.heard)], how)
}

func (m *mimic) repeatFrame(frame overheardFrame, how byte) {
	chance := float64(how%8) / 40
	for _, message := range m.world.Messages(frame.Envelope) {
		m.garble(reflect.ValueOf(message).Elem(), frame.from, chance)
		m.Do(func(links *link.Table) {
			for _, l := range links.All() {
				if l.MAC == frame.To || frame.To.IsGroup() || how >= 224 {
					l.Send(message)
				}
			}
		})
	}
	if kind, body, _ := wire.Open(frame.Payload); kind == wire.KindData {
		m.repeatData(frame, body, chance)
	}
}

func (m *mimic) repeatData(frame overheardFrame, body []byte, chance float64) {
	data, _ := wire.ParseData(slices.Clone(body))
	content, _ := wire.ParseContent(slices.Clone(m.world.Plaintext(&data)))
	route := data.Route(data.Hops())
	if consent, err := wire.ParseConsent(content.Consent); err == nil {
		m.garble(reflect.ValueOf(consent).Elem(), frame.from, chance)
		content.Consent = m.Key.Consent(*consent).Encode()
	}
	if change, err := wire.ParsePathChange(content.PathChange); err == nil {
		m.garble(reflect.ValueOf(change).Elem(), frame.from, chance)
		content.PathChange = change.Encode()
	}
	// Few frames carry a proof, and without one the target would only hold the mimic's and challenge it.
	if target := m.stated[data.Target]; target != nil && data.Origin == frame.from.ID() {
		content.Proof = wire.Proof{Epoch: target.Epoch}
	}
	for _, v := range []reflect.Value{reflect.ValueOf(&data), reflect.ValueOf(&content), reflect.ValueOf(&route)} {
		m.garble(v.Elem(), frame.from, chance)
	}
	if len(route) < 2 {
		return
	}
	path := wire.Path{From: route[0]}
	for _, id := range route[1:] {
		path = path.Then(cleanHop(id))
	}
	m.serial++
	data.Number, data.Content = m.serial, content.Append(nil)
	payload := wire.AppendData(nil, &data, &path)
	if target := m.world.Index(data.Target); target >= 0 && data.Origin == m.Key.ID() {
		secret, _ := m.keys.Shared(m.world.Hosts[target].Key.Public())
		aead := secret.Derive("meshd data", data.Origin[:], binary.BigEndian.AppendUint64(nil, uint64(data.Stream))).AEAD()
		payload = aead.Seal(payload, binary.BigEndian.AppendUint32(make([]byte, 8), data.Number), nil, data.Content)
	} else {
		payload = append(payload, data.Seal...)
	}
	m.Transmit(wire.Envelope{From: m.MAC, To: frame.To, Type: wire.EtherMesh, Payload: payload})
}

const hostileNodes = 7

// hostileStrategies are those of nodes 0 to 3, and again from node 4.
var hostileStrategies = []strategy.Name{strategies.Trusted, strategies.Reliable, strategies.Priced, strategies.Split}

func hostileConfig(seed uint64) sim.Config {
	var air sim.Air
	if seed%3 == 2 {
		air = wifi.Air
	}
	return sim.Config{Seed: seed, Air: air, Settings: func(node int, s *proto.Settings) {
		s.Default.Strategy, s.Default.Split.Interval, s.Cooperation.Enforce = hostileStrategies[node%4], 2, true
	}}
}

// newMimic links a world of hostileConfig into the ring, and puts a mimic beside every node.
func newMimic(w *sim.World, seed uint64) *mimic {
	w.Link(short...)
	w.Link(long...)
	if hostileConfig(seed).Driver != nil { // with the mimic, nodes 1 and 5 are then in a dense neighbourhood
		w.Link(4, 1, 5, 2)
	}
	m := &mimic{Rogue: w.Rogue(rogueMAC, line(hostileNodes)...), world: w, random: rand.New(rand.NewPCG(seed, 1))}
	m.keys, m.stated = identity.NewKeyring(m.Key, nil), map[wire.NodeID]*wire.Statement{}
	return m
}

// hostileFlows starts a flow under each strategy.
func hostileFlows(w *sim.World) (flows []*sim.Flow) {
	for from, to := range []int{3, 6, 4, 0} {
		flows = append(flows, w.Flow(from, to, sim.FlowOptions{Rate: 10, Size: 40}))
	}
	return flows
}

// hostile plays a script against a mesh that runs all four strategies. Whatever
// the script, no node may panic or loop, and traffic must recover once the mimic has gone.
func hostile(t *testing.T, seed uint64, script []byte) {
	w := empty(t, hostileNodes, hostileConfig(seed))
	m := newMimic(w, seed)
	w.Trace = func(from *sim.Host, frame wire.Envelope) {
		routine := func(m wire.Message) bool {
			_, ack := m.(*wire.Ack)
			_, probe := m.(*wire.AckWanted)
			return ack || probe
		}
		if messages := w.Messages(frame); from != nil && frame.Type == wire.EtherMesh && (messages == nil || len(slices.DeleteFunc(messages, routine)) > 0) {
			m.heard = append(m.heard, overheardFrame{from, frame})
			m.noteStatements(frame)
		}
	}
	w.Run(100 * time.Millisecond)
	flows := hostileFlows(w)
	for ; len(script) >= 3; script = script[3:] {
		w.Run(time.Duration(script[0]%32) * time.Millisecond)
		m.repeat(script[1], script[2])
		if script[0] == 255 { // gives the mimic inquiries and repairs to copy
			w.Hosts[5].Conduct.Drop = 1 - w.Hosts[5].Conduct.Drop
		}
	}
	w.Trace, w.Hosts[5].Conduct = nil, sim.Conduct{}
	for _, h := range w.Hosts {
		sim.Join(m.Radio, h.Radio(0), 1)
		h.Node.Routes(w.Now())
		h.Node.Neighbors(w.Now())
		h.Node.Topology(w.Now())
	}
	for from, flow := range flows {
		recovered := false
		for i := 0; i < 60 && !recovered; i++ { // a hold-down may have to run out
			recovered = flow.Watch(time.Second) == 1
		}
		if !recovered {
			t.Errorf("under %s, traffic did not recover", hostileStrategies[from])
		}
	}
}

func hostileScript(seed uint64) []byte {
	random, script := rand.New(rand.NewPCG(seed, 2)), make([]byte, 1500)
	for i := range script {
		script[i] = byte(random.Uint32())
	}
	return script
}

func TestHostileMessagesDoNoLastingHarm(t *testing.T) {
	t.Parallel()
	for seed := range uint64(20) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { hostile(t, seed, hostileScript(seed)) })
	}
}
