// Package selftest finds out whether the host's kernel carries the mesh's plain
// packets, by sending it some. They meet the sysctls, the routing rules and the
// firewall just as a neighbour's would, and never go on the air.
package selftest

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/kernel"
	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/proto/clock"
	"meshd/internal/proto/output"
	"meshd/internal/wire/ip"
)

const (
	// patience is how long one try waits. The kernel needs microseconds.
	patience = 20 * time.Millisecond
	// fairTries is how many tries must lose a probe, while those that nothing can drop came back.
	fairTries = 3
	// mostTries ends a test on a host so busy that even those are lost.
	mostTries = 10
)

// Host is what a Tester asks of the network stack, as kernel.Forwarding offers it.
type Host interface {
	Ports() []rtnl.Link
	ProbeEnds(rtnl.Family) kernel.ProbeEnds
	RouteProbes(ifindex int) error
	Trace(send func()) []firewall.Drop
}

// Result is what the kernel did with one family's probes.
type Result struct {
	Family rtnl.Family
	// Forwards says that every kind of packet went from each port to each port, and to mesh0, unchanged.
	Forwards bool
	// Converses says that the host can talk to a node whose route leaves by a port, although
	// that node's packets arrive on mesh0. A reverse path filter prevents that.
	Converses bool
	// Drops are the rules that were seen to drop probes.
	Drops []firewall.Drop
}

// Tester runs one test at a time. It is given the loop's means to act.
type Tester struct {
	Clock *clock.Clock
	Host  Host
	Send  func([]output.Frame)
	Write func(packets [][]byte) // to mesh0
	// Done is told the results, or nil if the test could not be made.
	Done func([]Result)

	token   [tokenSize]byte
	ends    []kernel.ProbeEnds
	results []Result    // one for each of ends
	exits   []rtnl.Link // that remain to be tried, the current one first
	probes  []probe     // for the current exit
	first   uint16      // the number of probes[0]
	timer   *clock.Timer

	tries, fair int
}

// purpose is what a probe's loss shows.
type purpose uint8

const (
	transit      purpose = iota
	control              // is caught as it arrives, so its loss shows only that the try was not fair
	echoRouted           // the host is pinged from an address whose route leaves by a port
	echoUnrouted         // and from one whose route leads to mesh0
)

type probe struct {
	purpose  purpose
	family   int // an index into ends
	entry    rtnl.Link
	packet   []byte
	src, dst netip.Addr // of what must come back
	back     bool
}

// Running reports whether a test is under way.
func (t *Tester) Running() bool { return len(t.exits) > 0 }

// Start begins a test of the families, in place of any that is running.
func (t *Tester) Start(families []rtnl.Family) {
	if t.timer == nil {
		t.timer = t.Clock.NewTimer(t.review)
		rand.Read(t.token[:])
	}
	t.ends, t.results, t.exits = nil, nil, t.Host.Ports()
	for _, family := range families {
		t.ends = append(t.ends, t.Host.ProbeEnds(family))
		t.results = append(t.results, Result{Family: family, Forwards: true, Converses: true})
	}
	t.tryExit()
}

// tryExit probes the ways to the first of the exits, or with none left, ends the test.
func (t *Tester) tryExit() {
	if len(t.exits) == 0 {
		t.finish(t.results)
		return
	}
	if t.Host.RouteProbes(t.exits[0].Index) != nil {
		t.finish(nil)
		return
	}
	t.first += uint16(len(t.probes))
	t.probes, t.tries, t.fair = nil, 0, 0
	for i, e := range t.ends {
		t.add(probe{purpose: echoRouted, family: i, src: e.Own, dst: e.Routed}, ping)
		t.add(probe{purpose: echoUnrouted, family: i, src: e.Own, dst: e.Unrouted}, ping)
		for _, entry := range t.Host.Ports() {
			for s := range shapes {
				t.add(probe{family: i, entry: entry, src: e.Unrouted, dst: e.Routed}, s)
				t.add(probe{family: i, entry: entry, src: e.Routed, dst: e.Unrouted}, s)
			}
			t.add(probe{purpose: control, family: i, entry: entry, src: e.Unrouted, dst: e.Unrouted}, datagram)
		}
	}
	t.try()
}

func (t *Tester) add(p probe, s shape) {
	payload := binary.BigEndian.AppendUint16(slices.Clone(t.token[:]), t.first+uint16(len(t.probes)))
	if p.packet = s.build(p.src, p.dst, payload); p.purpose >= echoRouted {
		p.packet = s.build(p.dst, p.src, payload)
	}
	t.probes = append(t.probes, p)
}

// try sends the probes that have not come back, and the controls. The try that may be the last is traced.
func (t *Tester) try() {
	var frames []output.Frame
	var packets [][]byte
	for i := range t.probes {
		p := &t.probes[i]
		switch p.back = p.back && p.purpose != control; {
		case p.back:
		case p.purpose >= echoRouted:
			packets = append(packets, p.packet)
		default:
			parsed, _ := ip.Parse(p.packet)
			to := output.Station{Interface: output.InterfaceID(p.entry.Index), MAC: p.entry.MAC}
			frames = append(frames, output.Frame{To: to, Type: parsed.EtherType(), Payload: p.packet})
		}
	}
	t.tries++
	t.timer.Set(patience)
	t.Write(packets)
	if t.fair < fairTries-1 || !slices.ContainsFunc(t.probes, func(p probe) bool { return p.purpose == transit && !p.back }) {
		t.Send(frames)
		return
	}
	for _, drop := range t.Host.Trace(func() { t.Send(frames) }) {
		for i := range t.results {
			if r := &t.results[i]; r.Family == drop.Family && !slices.Contains(r.Drops, drop) {
				r.Drops = append(r.Drops, drop)
			}
		}
	}
}

// Takes reports whether a packet from the TUN is the test's: a probe, or what the host answered to one.
func (t *Tester) Takes(packet []byte) bool {
	p, ok := ip.Parse(packet)
	if !ok || !slices.ContainsFunc(t.ends, func(e kernel.ProbeEnds) bool { return p.Dst == e.Routed || p.Dst == e.Unrouted }) {
		return false
	}
	at := bytes.LastIndex(p.Transport, t.token[:])
	if at < 0 {
		// A firewall's TCP reset quotes nothing. What goes to other ports may be for the resolver, which has one of these addresses.
		_, port, hasPorts := p.Ports()
		return t.Running() && (!hasPorts || port == probePort || port == probePort+1)
	}
	if payload := p.Transport[at:]; len(payload) == payloadSize && t.Running() {
		t.cameBack(int(binary.BigEndian.Uint16(payload[tokenSize:])-t.first), &p)
	}
	return true
}

func (t *Tester) cameBack(i int, p *ip.Packet) {
	if i >= len(t.probes) {
		return
	}
	// An error that quotes a probe is longer, and NAT would have changed the ends.
	if sent := &t.probes[i]; p.Src == sent.src && p.Dst == sent.dst && len(p.Raw) == len(sent.packet) {
		sent.back = true
	}
	if !slices.ContainsFunc(t.probes, func(p probe) bool { return !p.back }) {
		t.timer.Set(0)
	}
}

// review ends a try.
func (t *Tester) review() {
	lost := func(wanted purpose, family int) bool {
		return slices.ContainsFunc(t.probes, func(p probe) bool { return p.purpose == wanted && p.family == family && !p.back })
	}
	if !slices.ContainsFunc(t.probes, func(p probe) bool { return p.purpose == control && !p.back }) {
		t.fair++
	}
	if missing := slices.ContainsFunc(t.probes, func(p probe) bool { return !p.back }); missing && t.fair < fairTries {
		if t.tries < mostTries {
			t.try()
		} else {
			t.finish(nil)
		}
		return
	}
	for i := range t.results {
		r := &t.results[i]
		r.Forwards = r.Forwards && !lost(transit, i)
		// A host that answers no ping at all shows nothing. If it forwards, it has no reverse path filter.
		silent := lost(echoRouted, i) && lost(echoUnrouted, i)
		r.Converses = r.Converses && (!lost(echoRouted, i) || silent && r.Forwards)
	}
	t.exits = t.exits[1:]
	t.tryExit()
}

func (t *Tester) finish(results []Result) {
	t.timer.Stop()
	t.exits = nil
	_ = t.Host.RouteProbes(0) // the Host repairs what the kernel refused
	t.Done(results)
}
