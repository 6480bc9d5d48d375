package resolver

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	dns "golang.org/x/net/dns/dnsmessage"

	"meshd/internal/control"
	"meshd/internal/names"
	"meshd/internal/names/mdns"
	nt "meshd/internal/names/namestest"
	"meshd/internal/proto/clock"
	"meshd/internal/wire/ip"
)

type village struct{ nt.Directory }

func (village) Gateways() []netip.Addr { return nil }

// rig is a Resolver with no sockets, in virtual time.
type rig struct {
	*Resolver
	written, passed []ip.Packet
}

func newRig() *rig {
	r := new(rig)
	keep := func(list *[]ip.Packet, packet []byte) {
		p, _ := ip.Parse(packet)
		*list = append(*list, p)
	}
	r.Resolver = New(Env{
		Clock: clock.New(time.Unix(1, 0)), Mesh: village{nt.Village}, Prefix4: nt.Prefixes[0], Prefix6: nt.Prefixes[1],
		Write: func(packets [][]byte) { keep(&r.written, packets[0]) }, Pass: func(packet []byte) { keep(&r.passed, packet) },
	})
	r.settings.LANs = []netip.Prefix{netip.MustParsePrefix("192.168.1.0/24"), netip.MustParsePrefix("0.0.0.0/0")}
	return r
}

func datagram(from, to string, payload []byte) []byte {
	return ip.Datagram{Src: netip.MustParseAddrPort(from), Dst: netip.MustParseAddrPort(to), Payload: payload}.Packet(64)
}

func (r *rig) pass(d time.Duration) {
	r.env.Clock.Advance(r.now().Add(d))
	r.env.Clock.Fire()
}

func TestWhoIsServed(t *testing.T) {
	query := nt.Pack(t, nt.Query("barn.mesh.internal", dns.TypeA))
	for client, served := range map[string]bool{"10.77.0.1": true, "192.168.1.9": true, "10.77.0.2": false, "10.77.0.0": false, "203.0.113.9": false} {
		r := newRig()
		taken := r.Takes(datagram(client+":4000", "10.77.0.0:53", query))
		if !taken || (len(r.written) == 1) != served || (r.dropped[control.DNSStranger] == 0) != served {
			t.Errorf("%s: taken %v, %d replies, dropped %v", client, taken, len(r.written), r.dropped)
		}
	}
}

func TestOtherPacketsPassWithoutAnAllocation(t *testing.T) {
	r := newRig()
	for _, to := range []string{"10.77.0.2:53", "239.2.3.1:6969"} {
		packet := datagram("10.77.0.1:4000", to, nil)
		if n := testing.AllocsPerRun(10, func() { r.Takes(packet) }); n > 0 || r.Takes(packet) {
			t.Errorf("to %s: %v allocations, taken: %v", to, n, r.Takes(packet))
		}
	}
}

func TestAFloodOfQueriesIsNotAmplified(t *testing.T) {
	r := newRig()
	packet := datagram("192.168.1.9:4000", "10.77.0.0:53", nt.Pack(t, nt.Query("x.mesh.internal", dns.TypeA)))
	const queries, seconds = 10000, 10
	for range queries {
		r.Takes(packet)
		r.pass(seconds * time.Second / queries)
	}
	growth, truncated := 0, 0
	for _, p := range r.written {
		growth += len(p.Raw) - len(packet)
		if d, _ := p.Datagram(); nt.Unpack(t, d.Payload).Truncated {
			truncated++
		}
	}
	if growth > 32<<10+seconds*4<<10 || truncated == 0 || len(r.written) > 400+seconds*200 || int(r.dropped[control.DNSLimited]) != queries-len(r.written) {
		t.Errorf("%d replies, %d truncated, with %d more bytes than their queries; dropped %v", len(r.written), truncated, growth, r.dropped)
	}
}

func TestForwardedQueriesAreBounded(t *testing.T) {
	var r rations
	var releases []func()
	fill := func(client func(i int) byte, kind func(i int) dns.Type) (n int) {
		for ; ; n++ {
			release, ok := r.reserve(netip.AddrFrom4([4]byte{10, 77, 0, client(n)}), names.Question{Name: "example.org", Type: kind(n)})
			if !ok {
				return len(releases)
			}
			releases = append(releases, release)
		}
	}
	one, each := func(int) byte { return 1 }, func(i int) dns.Type { return dns.Type(i + 2) }
	got := []int{fill(one, func(int) dns.Type { return 1 }), fill(one, each), fill(func(i int) byte { return byte(i + 2) }, each)}
	for _, release := range releases {
		release()
	}
	if !slices.Equal(got, []int{mostForQuestion, mostForClient, mostInFlight}) || len(r.inFlight) > 0 {
		t.Errorf("%v were let in, and %d counts are left", got, len(r.inFlight))
	}
}

func TestTheOldestRedirectMakesRoom(t *testing.T) {
	var table redirects
	client := func(i int) netip.AddrPort { return netip.AddrPortFrom(netip.MustParseAddr("192.168.1.9"), uint16(i)) }
	for i := range mostRedirects + 1 {
		if got, _ := table.client(table.open(client(i))); got != client(i) {
			t.Fatalf("the port of %v leads to %v", client(i), got)
		}
	}
	if _, kept := table.ports[client(0)]; kept || len(table.ports) != mostRedirects {
		t.Errorf("%d are remembered, the oldest among them: %v", len(table.ports), kept)
	}
}

func TestTheHostsServers(t *testing.T) {
	file, upstream := filepath.Join(t.TempDir(), "resolv.conf"), filepath.Join(t.TempDir(), "upstream")
	if err := os.WriteFile(upstream, []byte("nameserver 10.77.0.0\nnameserver 192.0.2.7\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string][]string{
		"# nameserver 192.0.2.9\r\nsearch lan\nnameserver 192.0.2.1 # ours\r\nnameserver\nnameserver x\nnameserver\tfe80::1%eth0": {"192.0.2.1:53", "[fe80::1%eth0]:53"},

		"nameserver 10.77.0.0\n":  nil,
		"nameserver 127.0.0.53\n": {"192.0.2.7:53"},
	} {
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		got := hostServers(file, upstream, netip.MustParseAddr("10.77.0.0"))
		if !slices.EqualFunc(got, want, func(a netip.AddrPort, b string) bool { return a.String() == b }) {
			t.Errorf("%q gives %v", text, got)
		}
	}
}

func TestMulticastQueriesOnTheTUN(t *testing.T) {
	query := nt.Query("barn.local", dns.TypeA)
	query.Questions = append(query.Questions, nt.Question("_http._tcp.local", dns.TypePTR))
	for from, group := range map[string]string{"10.77.0.1:5353": "224.0.0.251:5353", "[fd6d:6573:6864::1]:5353": "[ff02::fb]:5353"} {
		r := newRig()
		if !r.Takes(datagram(from, group, nt.Pack(t, query))) || len(r.passed) != 1 || len(r.written) > 0 {
			t.Fatalf("%s: %d packets passed, and %d replies came at once", group, len(r.passed), len(r.written))
		}
		if d, _ := r.passed[0].Datagram(); !slices.Equal(nt.Unpack(t, d.Payload).Questions, query.Questions[1:]) {
			t.Errorf("%s: %q goes to the mesh", group, d.Payload)
		}
		r.pass(headStart)
		d, _ := r.written[0].Datagram()
		if got := nt.Text(nt.Unpack(t, d.Payload).Answers...); got != "barn.local. 10.77.0.2" || d.Dst.String() != group || d.Src.Port() != mdns.Port {
			t.Errorf("%s: %q from %v to %v", group, got, d.Src, d.Dst)
		}
		if !r.Takes(datagram(from, group, []byte("junk"))) || r.dropped[control.DNSMalformed] != 1 {
			t.Errorf("%s: junk is not dropped: %v", group, r.dropped)
		}
	}
}

func TestOnlyALocalLinkCanTakeANameFromTheMesh(t *testing.T) {
	const tun, lan = 5, 6
	claim := mdns.Message{Message: dns.Message{Header: dns.Header{Response: true}, Answers: []dns.Resource{nt.A("barn.local", "192.168.1.9")}}}
	for ifindex, answers := range map[int]int{tun: 1, lan: 0} {
		r := newRig()
		r.ifindex = tun
		r.Takes(datagram("10.77.0.1:5353", "224.0.0.251:5353", nt.Pack(t, nt.Query("barn.local", dns.TypeA))))
		r.overheard(ip.Datagram{}, claim, ifindex)
		if r.pass(headStart); len(r.written) != answers {
			t.Errorf("after a claim on interface %d, there are %d answers", ifindex, len(r.written))
		}
	}
}
