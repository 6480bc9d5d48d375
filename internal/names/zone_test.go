package names_test

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	dns "golang.org/x/net/dns/dnsmessage"

	"meshd/internal/names"
	nt "meshd/internal/names/namestest"
)

var zones = names.Zones{Directory: nt.Village, Prefixes: nt.Prefixes}

const zone6 = "4.6.8.6.3.7.5.6.d.6.d.f.ip6.arpa"

func parse(t *testing.T, m dns.Message) names.Query {
	t.Helper()
	q, err := names.Parse(nt.Pack(t, m))
	if err != nil {
		t.Fatal(err)
	}
	return q
}

func withEDNS(m dns.Message, size int, version uint32) dns.Message {
	header := dns.ResourceHeader{Name: dns.MustNewName("."), Class: dns.Class(size), TTL: version << 16}
	m.Additionals = append(m.Additionals, dns.Resource{Header: header, Body: &dns.OPTResource{}})
	return m
}

func TestAnswers(t *testing.T) {
	barn6 := "2" + strings.Repeat(".0", 19) + "." + zone6
	for _, c := range []struct {
		name            string
		kind            dns.Type
		code            dns.RCode
		answers, denier string
	}{
		{"barn.mesh.internal", dns.TypeA, 0, "barn.mesh.internal. 10.77.0.2", ""},
		{"BaRn.MESH.internal", dns.TypeAAAA, 0, "BaRn.MESH.internal. fd6d:6573:6864::2", ""},
		{"barn-0002.mesh.internal", dns.TypeALL, 0, "barn-0002.mesh.internal. 10.77.0.2, barn-0002.mesh.internal. fd6d:6573:6864::2", ""},
		{"barn.mesh.internal", dns.TypeMX, 0, "", "mesh.internal. SOA"},
		{"shed.mesh.internal", dns.TypeA, dns.RCodeNameError, "", "mesh.internal. SOA"},
		{"www.barn.mesh.internal", dns.TypeA, dns.RCodeNameError, "", "mesh.internal. SOA"},
		{"mesh.internal", dns.TypeA, 0, "", "mesh.internal. SOA"},
		{"Mesh.internal", dns.TypeSOA, 0, "Mesh.internal. SOA", ""},
		{"2.0.77.10.IN-ADDR.arpa", dns.TypePTR, 0, "2.0.77.10.IN-ADDR.arpa. barn.mesh.internal.", ""},
		{barn6, dns.TypePTR, 0, barn6 + ". barn.mesh.internal.", ""},
		{"2.0.77.10.in-addr.arpa", dns.TypeA, 0, "", "77.10.in-addr.arpa. SOA"},
		{"9.0.77.10.in-addr.arpa", dns.TypePTR, dns.RCodeNameError, "", "77.10.in-addr.arpa. SOA"},
		{"02.0.77.10.in-addr.arpa", dns.TypePTR, dns.RCodeNameError, "", "77.10.in-addr.arpa. SOA"},
		{"1.2.0.77.10.in-addr.arpa", dns.TypePTR, dns.RCodeNameError, "", "77.10.in-addr.arpa. SOA"},
		{"0.77.10.in-addr.arpa", dns.TypePTR, 0, "", "77.10.in-addr.arpa. SOA"}, // NXDOMAIN would deny all below it
		{"x." + zone6, dns.TypePTR, dns.RCodeNameError, "", zone6 + ". SOA"},
		{"local", dns.TypeSOA, dns.RCodeNameError, "", ""},
		{"mesh.internal", dns.TypeAXFR, dns.RCodeRefused, "", ""},
	} {
		query := nt.Query(c.name, c.kind)
		reply, ours := zones.Answer(parse(t, query))
		if !ours {
			t.Errorf("%s is left to another server", c.name)
			continue
		}
		m := nt.Unpack(t, reply)
		if m.RCode != c.code || nt.Text(m.Answers...) != c.answers || nt.Text(m.Authorities...) != c.denier {
			t.Errorf("%s %v: %v, %q, %q", c.name, c.kind, m.RCode, nt.Text(m.Answers...), nt.Text(m.Authorities...))
		}
		if m.ID != query.ID || !m.Response || m.Questions[0] != query.Questions[0] || len(m.Additionals) > 0 {
			t.Errorf("%s: the reply is %#v", c.name, &m)
		}
	}
}

func TestOtherNamesAreLeft(t *testing.T) {
	for _, name := range []string{"example.org", "internal", "xmesh.internal", "barn", "2.0.78.10.in-addr.arpa", "10.in-addr.arpa", "x.in-addr.arpa", "d.f.ip6.arpa"} {
		if _, ours := zones.Answer(parse(t, nt.Query(name, dns.TypeA))); ours {
			t.Errorf("%s is answered", name)
		}
	}
}

func TestEDNSAndTruncation(t *testing.T) {
	plain := nt.Query("barn.mesh.internal", dns.TypeA)
	for offered, want := range map[int]int{100: 512, 900: 900, 4096: names.MaxDatagram} {
		if got := parse(t, withEDNS(plain, offered, 0)).DatagramSize(); got != want {
			t.Errorf("a client that takes %d bytes is sent %d", offered, got)
		}
	}
	for version, want := range []dns.RCode{0, 16} {
		reply, _ := zones.Answer(parse(t, withEDNS(plain, 4096, uint32(version))))
		if m := nt.Unpack(t, reply); len(m.Additionals) != 1 || m.Additionals[0].Header.ExtendedRCode(m.RCode) != want {
			t.Errorf("version %d: %#v", version, &m)
		}
	}
	q := parse(t, plain)
	reply, _ := zones.Answer(q)
	if whole, cut := nt.Unpack(t, q.Fit(reply, len(reply))), q.Fit(reply, len(reply)-1); whole.Truncated || !nt.Unpack(t, cut).Truncated || len(cut) > len(nt.Pack(t, plain)) {
		t.Errorf("whole: %#v; cut: %q", &whole, cut)
	}
}

func TestMalformedQueries(t *testing.T) {
	good := nt.Query("barn.mesh.internal", dns.TypeA)
	response, two := good, good
	response.Response, two.Questions = true, append(two.Questions, two.Questions[0])
	extended := nt.Pack(t, withEDNS(good, 512, 0))
	for what, message := range map[string][]byte{
		"empty": nil, "cut short": extended[:len(extended)-1], "no question": nt.Pack(t, dns.Message{}),
		"a response": nt.Pack(t, response), "two questions": nt.Pack(t, two), "two OPT records": nt.Pack(t, withEDNS(withEDNS(good, 512, 0), 512, 0)),
		"a name that points to itself": {0, 7, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0xc0, 12, 0, 1, 0, 1},
	} {
		if _, err := names.Parse(message); err == nil {
			t.Errorf("%s: it is taken for a query", what)
		}
	}
}

func TestOnlyTheRightReplyIsRelayed(t *testing.T) {
	q := parse(t, nt.Query("example.org", dns.TypeA))
	reply := func(name string, id uint16, response bool) []byte {
		m := nt.Query(name, dns.TypeA)
		m.ID, m.Response = id, response
		return nt.Pack(t, m)
	}
	for _, wrong := range [][]byte{reply("example.org", 8, true), reply("example.com", 9, true), reply("example.org", 9, false), nil} {
		if _, ok := q.Relayed(wrong, 9); ok {
			t.Errorf("%q is relayed", wrong)
		}
	}
	right := reply("EXAMPLE.org", 9, true)
	if _, ok := q.Relayed(right, 9); !ok || nt.Unpack(t, right).ID != 7 {
		t.Errorf("relayed: %v, as %q", ok, right)
	}
}

func TestReverseZonesCoverExactlyThePrefix(t *testing.T) {
	for prefix, want := range map[string][]string{
		"10.77.0.0/16":   {"77.10.in-addr.arpa"},
		"172.20.6.0/23":  {"6.20.172.in-addr.arpa", "7.20.172.in-addr.arpa"},
		"fd00:e000::/19": {"e.0.0.d.f.ip6.arpa", "f.0.0.d.f.ip6.arpa"},
	} {
		if diff := cmp.Diff(want, names.ReverseZones(netip.MustParsePrefix(prefix))); diff != "" {
			t.Errorf("%s: %s", prefix, diff)
		}
	}
}

func FuzzAnswer(f *testing.F) {
	for _, name := range []string{"Barn.mesh.internal", "2.0.77.10.in-addr.arpa", "0." + zone6, "local", "example.org"} {
		f.Add(nt.Pack(f, nt.Query(name, dns.TypeALL)))
		f.Add(nt.Pack(f, withEDNS(nt.Query(name, dns.TypeA), 4096, 0)))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		q, err := names.Parse(message)
		if err != nil {
			return
		}
		reply, ours := zones.Answer(q)
		if !ours {
			reply = q.Fail(dns.RCodeRefused)
		}
		reply = q.Fit(reply, q.DatagramSize())
		if _, ok := q.Relayed(reply, nt.Unpack(t, reply).ID); !ok || len(reply) > q.DatagramSize() || string(reply[:2]) != string(message[:2]) {
			t.Fatalf("the reply is %q", reply)
		}
		if _, err := names.Parse(reply); err == nil {
			t.Fatal("the reply would be answered in turn")
		}
	})
}
