package sim

import (
	"encoding/binary"
	"slices"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/forward"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

// This file is what Linux does for the daemon: forwarding, the TUN and the taps.

const ethernetHeader = 14

// Send routes a packet from a program on the host, or from a network behind it.
func (h *Host) Send(packet []byte, mark uint32) {
	p, ok := ip.Parse(packet)
	if !ok || h.Node == nil {
		return
	}
	route, ok := h.routes[p.Dst]
	steered := slices.ContainsFunc(h.Settings.Classes, func(c proto.Class) bool { return c.Matches(&p, mark) })
	h.route(&p, mark, route, ok && !route.Divert && !steered && slices.Contains(h.own, p.Src))
}

func (h *Host) route(p *ip.Packet, mark uint32, route output.Route, plain bool) {
	switch {
	case !plain:
		h.Do(func(now time.Time) { h.Node.MarkedPacket(now, p.Raw, mark) })
	case len(p.Raw) <= route.MTU:
		h.transmit(route.Via, p.EtherType(), p.Raw)
	}
}

func (h *Host) forward(packet []byte, refused bool) {
	p, ok := ip.Parse(slices.Clone(packet))
	switch {
	case !ok || !routable(&p):
	case slices.Contains(h.own, p.Dst):
		if !h.Settings.Default.Encrypt {
			h.world.arrive(h, p.Raw)
		}
	case p.TTL > 1 && !refused:
		SetTTL(&p, p.TTL-1)
		route, ok := h.routes[p.Dst]
		h.route(&p, 0, route, ok)
	}
}

// toHost handles a frame that a radio picked up, whoever it is for.
func (r *Radio) toHost(frame wire.Envelope) {
	h := r.host
	if frame.To == r.MAC || frame.To.IsGroup() {
		r.heard(frame.From)
	}
	if h.Interceptor != nil && (frame.To == r.MAC || frame.To.IsGroup()) {
		frame = h.Interceptor.Incoming(frame)
	}
	switch {
	case h.Node == nil:
	case frame.To != r.MAC && !frame.To.IsGroup():
		if monitored := r.world.config.Driver == nil || r.driver().Monitor; monitored && !h.Conduct.Covers {
			h.tap(r, proto.Overheard, frame)
		}
	case h.Conduct.Denies && h.drops(frame):
	case frame.Type == wire.EtherMesh:
		h.Do(func(now time.Time) {
			h.Node.Receive(now, output.Station{Interface: r.ID, MAC: frame.From}, frame.Payload)
		})
		if r.driver().Perfect || !r.world.config.Deaf && r.driver().Monitor && captures(h.sampling, frame) {
			r.measure(frame.From)
		}
	default:
		h.tap(r, proto.Incoming, frame)
		h.forward(frame.Payload, slices.Contains(h.refused, output.Station{Interface: r.ID, MAC: frame.From}))
	}
}

func (h *Host) transmit(to output.Station, etherType wire.EtherType, payload []byte) {
	r := h.radios[to.Interface-1]
	frame := wire.Envelope{From: r.MAC, To: to.MAC, Type: etherType, Payload: payload}
	if etherType != wire.EtherMesh {
		h.tap(r, proto.Outgoing, frame)
	}
	if forward.IsData(&frame) {
		r.pollWithin(busyPoll)
	}
	if h.Interceptor != nil {
		h.Interceptor.Outgoing(frame)
	} else if frame, ok := h.misbehave(frame); ok {
		h.count(frame)
		r.Transmit(frame)
	}
}

func (h *Host) count(frame wire.Envelope) {
	size := ethernetHeader + len(frame.Payload)
	cargo, ok := h.world.cargoOf(frame)
	if !ok {
		h.Sent.ControlFrames++
		h.Sent.ControlBytes += size
		return
	}
	h.Sent.DataFrames++
	h.Sent.DataBytes += size
	if h.relays(cargo) {
		h.Sent.Relayed++
	}
	h.world.passed(h, cargo.packet)
}

func (h *Host) tap(r *Radio, direction proto.Direction, frame wire.Envelope) {
	if h.Untapped {
		h.Do(func(now time.Time) { h.Node.CaptureLost(now) })
		return
	}
	if h.Credulous && direction == proto.Overheard || !captures(h.sampling, frame) {
		return
	}
	if direction != proto.Outgoing && !r.world.config.Deaf { // a monitor gives the signal too
		r.measure(frame.From)
	}
	if h.Credulous {
		p, _ := ip.Parse(frame.Payload)
		frame.Payload = frame.Payload[:len(p.Raw)-len(p.Transport)]
	}
	h.Do(func(now time.Time) { h.Node.Observe(now, r.ID, direction, frame) })
}

// Tappable reports whether any tap might capture a frame.
func Tappable(frame wire.Envelope) bool {
	kind, _, _ := wire.Open(frame.Payload)
	return frame.Type != wire.EtherMesh || kind == wire.KindData || kind == wire.KindWatched
}

// captures stands in for the filter that sample.Filter would make.
func captures(policy sample.Policy, frame wire.Envelope) bool {
	if policy.Paused {
		return false
	}
	rule := func(flow wire.Flow) sample.Rule {
		if i := slices.IndexFunc(policy.Rules, func(r sample.Rule) bool { return r.Flow == flow }); i >= 0 {
			return policy.Rules[i]
		}
		return policy.Default
	}
	if frame.Type != wire.EtherMesh {
		p, ok := ip.Parse(frame.Payload)
		r := rule(sample.FlowOf(p.Src, p.Dst))
		return ok && (r.Level == 0 || len(r.IP(nil, &p)) > 0)
	}
	kind, body, _ := wire.Open(frame.Payload)
	if kind == wire.KindWatched && len(body) >= wire.TokenOffset+4 {
		return policy.Default.PicksToken(binary.BigEndian.Uint32(body[wire.TokenOffset:]))
	}
	if kind != wire.KindData {
		return false
	}
	data, err := wire.ParseData(body)
	r := rule(sample.FlowOfStream(data.Stream))
	return err == nil && (r.Level == 0 || len(r.Data(nil, &data)) > 0)
}
