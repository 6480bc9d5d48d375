package mdns_test

import (
	"bytes"
	"testing"
	"time"

	dns "golang.org/x/net/dns/dnsmessage"

	"meshd/internal/names"
	"meshd/internal/names/mdns"
	nt "meshd/internal/names/namestest"
)

var start = time.Unix(1, 0)

type records = []dns.Resource

func newResponder() *mdns.Responder {
	return &mdns.Responder{Zones: names.Zones{Directory: nt.Village, Prefixes: nt.Prefixes}, Self: nt.Village}
}

func sent(t *testing.T, m dns.Message) mdns.Message {
	t.Helper()
	return mdns.Message{Message: nt.Unpack(t, nt.Pack(t, m))}
}

func response(answers ...dns.Resource) dns.Message {
	return dns.Message{Header: dns.Header{Response: true}, Answers: answers}
}

func probe(name, addr string) dns.Message {
	m := nt.Query(name, dns.TypeALL)
	m.Authorities = records{nt.A(name, addr)}
	return m
}

func answers(t *testing.T, r *mdns.Responder, now time.Time, query dns.Message) string {
	t.Helper()
	if reply := r.Answer(now, sent(t, query), mdns.Port); reply != nil {
		return nt.Text(nt.Unpack(t, reply).Answers...)
	}
	return ""
}

func TestAnswers(t *testing.T) {
	for what, c := range map[string]struct {
		query dns.Message
		want  string
	}{
		"a node":                      {nt.Query("Barn.LOCAL", dns.TypeA), "Barn.LOCAL. 10.77.0.2"},
		"its IPv6 address":            {nt.Query("barn.local", dns.TypeAAAA), "barn.local. fd6d:6573:6864::2"},
		"its name":                    {nt.Query("2.0.77.10.in-addr.arpa", dns.TypePTR), "2.0.77.10.in-addr.arpa. barn.local."},
		"no node":                     {nt.Query("shed.local", dns.TypeA), ""},
		"a probe":                     {probe("barn.local", "127.0.0.1"), ""},
		"this host's name":            {nt.Query("pi.local", dns.TypeA), ""},
		"this host's address":         {nt.Query("1.0.77.10.in-addr.arpa", dns.TypePTR), ""},
		"the alias of its namesake":   {nt.Query("pi-0003.local", dns.TypeA), "pi-0003.local. 10.77.0.3"},
		"the address of its namesake": {nt.Query("3.0.77.10.in-addr.arpa", dns.TypePTR), "3.0.77.10.in-addr.arpa. pi-0003.local."},
	} {
		if got := answers(t, newResponder(), start, c.query); got != c.want {
			t.Errorf("%s: %q; want %q", what, got, c.want)
		}
	}
}

func TestAPlainResolverGetsAPlainReply(t *testing.T) {
	m := nt.Unpack(t, newResponder().Answer(start, sent(t, nt.Query("barn.local", dns.TypeA)), 40000))
	if m.ID != 7 || len(m.Questions) != 1 || m.Answers[0].Header.Class != dns.ClassINET {
		t.Errorf("%#v", &m)
	}
}

func TestANameIsLeftToALocalHostWhileItHasIt(t *testing.T) {
	goodbye, cached := nt.A("barn.local", "192.168.1.9"), nt.Query("other.local", dns.TypeA)
	goodbye.Header.TTL, cached.Answers = 0, records{nt.A("barn.local", "192.168.1.9")}
	claim := response(nt.A("BARN.local", "192.168.1.9"))
	for what, c := range map[string]struct {
		heard    []dns.Message
		later    time.Duration
		answered bool
	}{
		"it has answered":            {[]dns.Message{claim}, time.Minute, false},
		"it probes":                  {[]dns.Message{probe("barn.local", "127.0.0.1")}, 0, false},
		"it has gone quiet":          {[]dns.Message{claim}, 2 * time.Minute, true},
		"it has left":                {[]dns.Message{claim, response(goodbye)}, 0, true},
		"someone has it cached":      {[]dns.Message{cached}, 0, true},
		"the answer was this node's": {[]dns.Message{response(nt.A("barn.local", "10.77.0.2"))}, 0, true},
	} {
		r := newResponder()
		for _, m := range c.heard {
			r.Hear(start, sent(t, m))
		}
		if got := answers(t, r, start.Add(c.later), nt.Query("barn.local", dns.TypeAAAA)); (got != "") != c.answered {
			t.Errorf("%s: the answer is %q", what, got)
		}
	}
}

func TestOnlyServicesLeaveTheHost(t *testing.T) {
	const service, instance = "_http._tcp.local", "cam._http._tcp.local"
	at := func(host string) dns.Resource { return nt.Record(instance, &dns.SRVResource{Target: names.Join(host)}) }
	browse, mixed := nt.Query(service, dns.TypePTR), nt.Query("barn.local", dns.TypeA)
	mixed.Questions = append(mixed.Questions, browse.Questions...)
	reverse := nt.Record("1.0.77.10.in-addr.arpa", &dns.PTRResource{PTR: names.Join("pi.local")})
	const same, nothing = "the same", "nothing"
	for what, c := range map[string]struct {
		sent dns.Message
		want string
	}{
		"a host query":     {nt.Query("shed.local", dns.TypeA), nothing},
		"a reverse query":  {nt.Query("9.1.168.192.in-addr.arpa", dns.TypePTR), nothing},
		"a host's probe":   {probe("pi.local", "10.77.0.1"), nothing},
		"its announcement": {response(nt.A("pi.local", "10.77.0.1"), reverse), nothing},
		"browsing":         {browse, same},
		"both":             {mixed, service + ". "},
		"a service":        {response(at("pi.local"), nt.A("pi.local", "10.77.0.1")), instance + ". pi-0001.local., pi-0001.local. 10.77.0.1"},
		"one under a name of its own": {
			response(at("cam.local"), nt.A("cam.local", "10.77.0.1")), instance + ". pi-0001.local., pi-0001.local. 10.77.0.1",
		},
		"one on a LAN": {response(at("cam.local"), nt.A("cam.local", "192.168.1.9")), same},
	} {
		got := same
		switch rest, changed := newResponder().Outbound(sent(t, c.sent)); {
		case changed && rest == nil:
			got = nothing
		case changed:
			m := nt.Unpack(t, rest)
			got = ""
			for _, q := range m.Questions {
				got += q.Name.String() + " "
			}
			got += nt.Text(m.Answers...)
		}
		if got != c.want {
			t.Errorf("%s: %q leaves; want %q", what, got, c.want)
		}
	}
}

func TestADotInAServiceNameIsNotMalformed(t *testing.T) {
	packed := bytes.Replace(nt.Pack(t, nt.Query("v1x2._http._tcp.local", dns.TypeSRV)), []byte("x"), []byte("."), 1)
	if !mdns.WellFormed(packed) || mdns.WellFormed(packed[:len(packed)-1]) {
		t.Error("the whole message must be well formed, and no less of it")
	}
}

func FuzzResponder(f *testing.F) {
	for _, m := range []dns.Message{
		nt.Query("barn.local", dns.TypeALL), probe("pi.local", "10.77.0.1"),
		response(nt.Record("a._b._tcp.local", &dns.SRVResource{Target: names.Join("pi.local")}), nt.A("pi.local", "10.77.0.1")),
	} {
		f.Add(nt.Pack(f, m), uint16(mdns.Port))
	}
	f.Fuzz(func(t *testing.T, packed []byte, port uint16) {
		m, err := mdns.Parse(packed)
		if err != nil {
			return
		}
		r := newResponder()
		r.Hear(start, m)
		if reply := r.Answer(start, m, port); reply != nil && !nt.Unpack(t, reply).Response {
			t.Fatal("the reply is a query")
		}
		if rest, _ := r.Outbound(m); rest != nil && !mdns.WellFormed(rest) {
			t.Fatalf("%q leaves", rest)
		}
	})
}
