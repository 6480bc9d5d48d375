package names

import (
	"net/netip"
	"slices"

	"golang.org/x/net/dns/dnsmessage"
)

// Local is the domain of multicast DNS.
const Local = "local"

// Zones are the names for which the mesh is the authority: Domain, and the reverse names of its prefixes.
type Zones struct {
	Directory
	Prefixes []netip.Prefix
}

// Domains lists the zones.
func (z Zones) Domains() []string {
	domains := []string{Domain}
	for _, prefix := range z.Prefixes {
		domains = append(domains, ReverseZones(prefix)...)
	}
	return domains
}

// InMesh reports whether addr is one of the mesh's.
func (z Zones) InMesh(addr netip.Addr) bool {
	return slices.ContainsFunc(z.Prefixes, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// finding is what a zone holds for one question.
type finding struct {
	zone    string
	exists  bool // the name does, or one below it
	records []dnsmessage.Resource
}

// Answer returns the reply to q, or false if the name is for another server.
func (z Zones) Answer(q Query) (reply []byte, ours bool) {
	if code, ok := q.unsupported(); ok {
		return q.Fail(code), true
	}
	asked, header := q.Question(), dnsmessage.ResourceHeader{Name: q.question.Name, Class: dnsmessage.ClassINET, TTL: TTL}
	// libnss-mdns stands down if unicast DNS has a zone of this name, and waits for the answer.
	if _, ok := below(asked.Name, Local); ok {
		return q.Fail(dnsmessage.RCodeNameError), true
	}
	found, ours := z.findName(asked, header)
	if !ours {
		if found, ours = z.findAddress(asked, header); !ours {
			return nil, false
		}
	}
	if asked.Name == found.zone {
		if found.exists = true; Asks(asked.Type, dnsmessage.TypeSOA) {
			found.records = append(found.records, authority(q.question.Name))
		}
	}
	m := dnsmessage.Message{Header: dnsmessage.Header{Authoritative: true}, Answers: found.records}
	if len(found.records) == 0 {
		m.Authorities = []dnsmessage.Resource{authority(Join(found.zone))}
	}
	if !found.exists {
		m.RCode = dnsmessage.RCodeNameError
	}
	return q.reply(m), true
}

func (z Zones) findName(asked Question, header dnsmessage.ResourceHeader) (finding, bool) {
	label, ours := below(asked.Name, Domain)
	if !ours {
		return finding{}, false
	}
	host, exists := z.Named(label)
	return finding{zone: Domain, exists: exists, records: host.AddressRecords(header, asked.Type)}, true
}

func (z Zones) findAddress(asked Question, header dnsmessage.ResourceHeader) (finding, bool) {
	prefix, exact := ParseReverse(asked.Name)
	i := slices.IndexFunc(z.Prefixes, func(mesh netip.Prefix) bool { return prefix.Bits() >= mesh.Bits() && mesh.Contains(prefix.Addr()) })
	if i < 0 {
		return finding{}, false
	}
	t := treeOf(prefix)
	found := finding{zone: t.name(prefix.Addr().AsSlice(), t.zoneBits(z.Prefixes[i])), exists: exact}
	if !exact || !prefix.IsSingleIP() {
		return found, true
	}
	var host Host
	if host, found.exists = z.Holding(prefix.Addr()); found.exists && Asks(asked.Type, dnsmessage.TypePTR) {
		found.records = []dnsmessage.Resource{{Header: header, Body: &dnsmessage.PTRResource{PTR: Join(host.Label, Domain)}}}
	}
	return found, true
}

// authority returns a zone's SOA record, which says how long a denial may be cached (RFC 2308).
// The zone is never transferred, so the other values do not matter.
func authority(zone dnsmessage.Name) dnsmessage.Resource {
	return dnsmessage.Resource{
		Header: dnsmessage.ResourceHeader{Name: zone, Class: dnsmessage.ClassINET, TTL: TTL},
		Body:   &dnsmessage.SOAResource{NS: Join(Domain), MBox: Join("nobody.invalid"), Serial: 1, Refresh: 3600, Retry: 1200, Expire: 604800, MinTTL: TTL},
	}
}
