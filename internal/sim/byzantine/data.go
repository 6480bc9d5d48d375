package byzantine

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/sim"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

func (r *Relay) sendData(frame wire.Envelope) {
	p, transit := r.host.Transit(frame)
	if transit {
		r.noteRunt(&p, frame.To)
	}
	if !transit || !r.active() || r.Plan.Data == "" || !r.picks(&p) {
		r.host.Emit(frame)
		return
	}
	r.Harmed++
	switch r.Plan.Data {
	case Drop:
	case Replay:
		r.host.Emit(frame)
		fallthrough
	case Delay:
		r.world.After(r.Plan.Lag, func() { r.host.Emit(frame) })
	case Reroute, Reorigin:
		if frame.Type == wire.EtherMesh {
			r.emit(frame.To, r.misroute(frame.Payload))
		}
	default:
		frame.Payload = slices.Clone(frame.Payload)
		if encrypted(frame) { // whatever the harm, all that it can do is spoil the ciphertext
			frame.Payload[len(frame.Payload)-wire.SealSize-1]--
			r.host.Emit(frame)
		} else if p, _ = r.host.Transit(frame); p.Raw != nil {
			r.Plan.Data.apply(&p)
			r.host.Emit(frame)
		}
	}
}

func encrypted(frame wire.Envelope) bool {
	data, err := wire.ParseData(frame.Payload)
	_, ok := data.Encrypted()
	return frame.Type == wire.EtherMesh && err == nil && ok
}

func (r *Relay) picks(p *ip.Packet) bool {
	v := r.Plan.Victims
	src, dst, _ := p.Ports()
	switch {
	case v.Protocol != 0 && p.Protocol != v.Protocol:
	case v.Port != 0 && src != v.Port && dst != v.Port:
	case v.SYN && !sim.IsSYN(p):
	case v.Direction != 0 && p.Dst.Compare(p.Src) != v.Direction:
	case v.Burst > 0 && r.world.Now().Sub(r.start)%(v.Burst+v.Pause) >= v.Burst:
	default:
		return v.Share == 0 || r.rand.Float64() < v.Share
	}
	return false
}

// apply changes a packet in place.
func (h Harm) apply(p *ip.Packet) {
	switch h {
	case Alter:
		p.Raw[len(p.Raw)-1]--
		sim.RepairChecksums(p)
	case Damage:
		p.Raw[len(p.Raw)-1]--
	case TTL1:
		sim.SetTTL(p, 1)
	case TTL2:
		sim.SetTTL(p, 2)
	case SpoilHeader:
		p.Raw[10]++ // IPv6 has no such checksum, and gets another source address
	case SpoilChecksum:
		sim.SpoilChecksum(p)
	}
}

// misroute rewrites a wrapped frame so that it dies at an honest node further on.
func (r *Relay) misroute(frame []byte) []byte {
	data, _ := wire.ParseData(frame)
	route := data.Route(data.Hops())
	if r.Plan.Data == Reorigin {
		data.Origin = r.madeUp()
	} else {
		kept := min(slices.Index(route, r.host.ID())+2, len(route)-1)
		route = slices.Concat(route[:kept], wire.Route{r.madeUp(), route[len(route)-1]})
	}
	return rewrap(&data, route)
}

// rewrap returns a wrapped frame with another route, and its old seal.
func rewrap(data *wire.Data, route wire.Route) []byte {
	path := cleanPath(route...)
	return append(wire.AppendData(nil, data, &path), data.Seal...)
}

const (
	runtInterval = 100 * time.Millisecond
	runtClaim    = 2000 // the IP length of a packet of 28 bytes
)

// runt is an IPv4 flow that has passed the relay, in whose name it can forge packets.
type runt struct {
	src, dst netip.Addr
	via      wire.MAC
}

func (r *Relay) noteRunt(p *ip.Packet, via wire.MAC) {
	if p.Dst.Is4() && !slices.ContainsFunc(r.runts, func(old runt) bool { return old.dst == p.Dst }) {
		r.runts = append(r.runts, runt{p.Src, p.Dst, via})
	}
}

func (r *Relay) sendRunts() {
	if !r.Plan.Runts {
		return
	}
	for _, flow := range r.runts {
		udp := binary.BigEndian.AppendUint32(nil, r.rand.Uint32())
		udp = append(binary.BigEndian.AppendUint16(udp, runtClaim-ip.Header4), 0, 0)
		packet := ip.Build(flow.src, flow.dst, ip.UDP, udp)
		binary.BigEndian.PutUint16(packet[2:], runtClaim)
		p, _ := ip.Parse(packet)
		sim.RepairChecksums(&p)
		if s := r.statementOf(wire.NodeID{}, flow.dst); s != nil && r.neighborNamed(s.Key.ID()) != nil {
			flow.via = r.neighborNamed(s.Key.ID()).mac
		}
		r.host.Emit(wire.Envelope{From: r.host.Radio(0).MAC, To: flow.via, Type: wire.EtherIPv4, Payload: packet})
	}
}
