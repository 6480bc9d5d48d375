package sim

import (
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/identity"
	"meshd/internal/proto"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/link"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

// Host is a machine: a core, the kernel below it, and its radios. It plays the daemon's part.
type Host struct {
	Index    int
	Settings proto.Settings
	Saved    proto.Saved // its state directory
	Key      *identity.Key
	Conduct  Conduct
	// Interceptor, if set, stands between the host and its radios. Such a host does not count as honest.
	Interceptor Interceptor
	// Untapped makes its taps overflow.
	Untapped bool
	// Credulous turns trust off for plain packets. Its taps overhear nothing and
	// capture only IP headers, which keep routes alive but identify no packet.
	Credulous bool
	// ClockOffset is added to the time that the core is told, from its next start.
	ClockOffset time.Duration
	// Exit, if set, sees each packet that leaves the mesh here.
	Exit func(ip.Packet)
	// Node is nil while the host is off. Call it only inside Do.
	Node *proto.Node

	Notices   []output.Notice
	Claims    []wire.Claim
	Datagrams []output.Datagram
	Sent      Traffic

	world    *World
	offset   time.Duration
	radios   []*Radio
	timer    *clock.Timer
	routes   map[netip.Addr]output.Route
	sampling sample.Policy
	own      []netip.Addr
	groups   []netip.Addr
	refused  []output.Station
	harmed   []uint32 // checksums of the latest packets that it dropped or altered
}

// Traffic counts what a host has transmitted, with Ethernet headers.
type Traffic struct {
	ControlFrames, ControlBytes int
	DataFrames, DataBytes       int
	// Relayed is how many of the data frames were others'.
	Relayed int
}

// Address returns the IPv4 address that node n has unless its settings say otherwise.
func Address(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 77, byte(n / 250), byte(n%250 + 1)})
}

// World returns the world that the host is in.
func (h *Host) World() *World { return h.world }

func (w *World) newHost() {
	h := &Host{Index: len(w.Hosts), Settings: proto.DefaultSettings(), world: w}
	h.Settings.Addresses = []netip.Addr{Address(h.Index)}
	if w.config.Settings != nil {
		w.config.Settings(h.Index, &h.Settings)
	}
	h.NewKey()
	h.timer = w.clock.NewTimer(func() { h.Do(h.Node.Tick) })
	w.Hosts = append(w.Hosts, h)
	h.Radio(0)
}

func (w *World) seed() [32]byte {
	return sha256.Sum256(binary.BigEndian.AppendUint64(nil, w.rand.Uint64()))
}

// NewKey returns a key that nobody has.
func (w *World) NewKey() *identity.Key { return identity.NewKey(w.seed()) }

// NewKey wipes the host's state directory. It takes effect at the next start.
func (h *Host) NewKey() { h.Key, h.Saved = h.world.NewKey(), proto.Saved{} }

// Route returns the host's kernel route to an address.
func (h *Host) Route(dst netip.Addr) output.Route { return h.routes[dst] }

// ID returns the host's node id.
func (h *Host) ID() wire.NodeID { return h.Key.ID() }

// IPv4 returns the host's first address.
func (h *Host) IPv4() netip.Addr { return h.own[0] }

// IPv6 returns the address that derives from the host's key.
func (h *Host) IPv6() netip.Addr { return h.own[len(h.own)-1] }

// Now returns the time on the host's own clock.
func (h *Host) Now() time.Time { return h.world.Now().Add(h.offset) }

// Start starts the daemon. If it is running, it is killed first.
func (h *Host) Start() {
	h.Kill()
	h.offset = h.ClockOffset
	seed := h.world.seed()
	h.Node = proto.New(h.Now(), proto.Config{
		Key: h.Key, Settings: h.Settings, Saved: h.Saved, Seed: seed,
		Entropy: rand.NewChaCha8(sha256.Sum256(append(seed[:], "entropy"...))), Disclose: h.world.plaintexts.add,
		Genuine: h.world.signatures.genuine, NoDirectory: h.world.config.NoDirectory,
	})
	h.sampling = h.Node.Sampling()
	h.Do(func(now time.Time) {
		for _, r := range h.radios {
			h.Node.AddInterface(now, r.Interface)
		}
		h.Node.SetGroups(now, h.groups)
	})
}

// Stop stops the daemon in good order.
func (h *Host) Stop() {
	h.Do(h.Node.Leave)
	h.Saved = h.Node.Save(h.Now())
	h.Kill()
}

// Kill cuts the host's power.
func (h *Host) Kill() {
	h.Node, h.routes, h.refused = nil, map[netip.Addr]output.Route{}, nil
	h.timer.Stop()
}

// SetGroups has the host's programs join those multicast groups, and leave all others.
func (h *Host) SetGroups(groups ...netip.Addr) {
	h.groups = groups
	h.Do(func(now time.Time) { h.Node.SetGroups(now, groups) })
}

// Reconfigure changes the host's settings while it runs.
func (h *Host) Reconfigure(change func(*proto.Settings)) {
	change(&h.Settings)
	h.Do(func(now time.Time) { h.Node.Reconfigure(now, h.Settings) })
}

// Do gives the core an event, and carries out what it asks for.
func (h *Host) Do(event func(now time.Time)) {
	if h.Node == nil {
		return
	}
	event(h.Now())
	actions := h.Node.Actions()
	h.applyRoutes(actions.Routes)
	h.applyChanges(actions.Changed)
	h.Notices = append(h.Notices, actions.Notices...)
	h.Claims, h.Datagrams = append(h.Claims, actions.Claims...), append(h.Datagrams, actions.Datagrams...)
	// Sending may come back into Do through the tap, so the lists are taken first.
	frames, packets := slices.Clone(actions.Frames), slices.Clone(actions.Packets)
	for i := range frames {
		frames[i].Payload = slices.Clone(frames[i].Payload)
	}
	for i := range packets {
		packets[i] = slices.Clone(packets[i])
	}
	actions.Reset()
	if deadline := h.Node.Deadline(); !deadline.IsZero() {
		h.timer.Within(deadline.Sub(h.Now()))
	}
	for _, f := range frames {
		h.transmit(f.To, f.Type, f.Payload)
	}
	for _, p := range packets {
		h.world.arrive(h, p)
	}
}

func (h *Host) applyRoutes(routes []output.Route) {
	for _, r := range routes {
		if h.routes[r.Destination] = r; r.Via == (output.Station{}) {
			delete(h.routes, r.Destination)
		}
	}
	for _, r := range routes {
		h.world.checkLoop(h, r.Destination)
	}
}

func (h *Host) applyChanges(changed output.Change) {
	if changed&output.Sampling != 0 {
		h.sampling = h.Node.Sampling()
	}
	if changed&output.Queues != 0 && !h.radios[0].driver().Perfect {
		for _, r := range h.radios {
			r.pollWithin(pollDelay)
		}
	}
	if changed&output.Queues != 0 && h.world.config.Driver == nil {
		h.world.After(0, h.inspectQueues)
	}
	if changed&output.Addresses != 0 {
		h.own = h.Node.Addresses()
	}
	if changed&output.Neighbors != 0 {
		h.refused = h.Node.Refused()
	}
	if changed&output.State != 0 {
		h.Saved = h.Node.Save(h.Now())
	}
}

// Radio returns one of the host's radios, counted from 0, and fits it if need be.
func (h *Host) Radio(n int) *Radio {
	for len(h.radios) <= n {
		id := len(h.radios)
		r := &Radio{host: h, world: h.world, Interface: link.Interface{
			ID: output.InterfaceID(id + 1), Name: "radio" + string(rune('0'+id)), MTU: proto.MTU,
			MAC: wire.MAC{2, 0, 0, byte(id), byte(h.Index >> 8), byte(h.Index)},
		}}
		r.hear, r.Wireless, r.state.stations = r.toHost, h.world.config.Driver != nil, map[wire.MAC]*station{}
		if !r.Wireless {
			r.Speed = wire.SpeedOf(float64(h.world.config.BitRate))
		}
		r.pollWithin(idlePoll)
		h.radios, h.world.byMAC[r.MAC] = append(h.radios, r), h
		h.Do(func(now time.Time) { h.Node.AddInterface(now, r.Interface) })
	}
	return h.radios[n]
}

// Counters returns the core's counters.
func (h *Host) Counters() output.Counters { return h.Node.Actions().Counters }

// Count returns how often an event has happened since the daemon started.
func (h *Host) Count(e output.Event) int { return int(h.Counters().Events[e]) }

// Dropped returns how much was dropped for a reason since the daemon started.
func (h *Host) Dropped(r output.Reason) int { return int(h.Counters().Dropped[r]) }

// Neighbor returns what the host thinks of another, and whether it has a link to it.
func (h *Host) Neighbor(n int) (proto.Neighbor, bool) {
	for _, v := range h.Node.Neighbors(h.Now()) {
		if v.ID == h.world.Hosts[n].ID() {
			return v, true
		}
	}
	return proto.Neighbor{}, false
}

// Paths returns the host's paths to an address in a class, the best first.
func (h *Host) Paths(dst netip.Addr, class string) []proto.Path {
	for _, r := range h.Node.Routes(h.Now()) {
		if r.Destination.Contains(dst) && r.Class == class {
			return r.Paths
		}
	}
	return nil
}
