// Package mdns lets NAME.local stand for a node of the mesh. It answers multicast
// DNS (RFC 6762) from the directory, so that no question about a host's name or
// address has to be flooded. It is pure, as package names is.
package mdns

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/dns/dnsmessage"

	"meshd/internal/names"
)

// Port is that of multicast DNS. A query from any other is from a plain resolver, which wants a plain reply.
const Port = 5353

// The groups of multicast DNS.
var (
	Group4 = netip.MustParseAddr("224.0.0.251")
	Group6 = netip.MustParseAddr("ff02::fb")
)

const (
	// topBit of a class asks for a unicast reply in a question. In a record it replaces what is cached.
	topBit = 1 << 15
	// longestClaim bounds how long a name is left to a host that is not heard from again.
	longestClaim = 2 * time.Minute
	mostClaims   = 1024
	// mostAnswers keeps a reply within one packet, with names of any length.
	mostAnswers = 12
)

// Message is a message of multicast DNS.
type Message struct{ dnsmessage.Message }

// Parse reads a message. It keeps nothing of packed.
func Parse(packed []byte) (m Message, err error) {
	err = m.Unpack(packed)
	return m, err
}

// WellFormed reports whether a message's structure is sound. Parse also fails if a
// label has a dot in it, as the name of a service may.
func WellFormed(packed []byte) bool {
	var p dnsmessage.Parser
	_, err := p.Start(packed)
	return errors.Join(err, p.SkipAllQuestions(), p.SkipAllAnswers(), p.SkipAllAuthorities(), p.SkipAllAdditionals()) == nil
}

// published returns the records that m's sender says are its own. A query's answers are only what it has cached.
func (m Message) published() []dnsmessage.Resource {
	if m.Response {
		return slices.Concat(m.Answers, m.Additionals)
	}
	return m.Authorities
}

// Claims reports whether m says that a name has an address.
func (m Message) Claims() bool {
	return slices.ContainsFunc(m.published(), func(record dnsmessage.Resource) bool {
		_, isAddress := addressOf(record)
		return isAddress
	})
}

// Asks reports whether m wants answers. A probe does not: an answer to one would make its sender give up its name.
func (m Message) Asks() bool { return !m.Response && m.OpCode == 0 && len(m.Authorities) == 0 }

// Self is what a Responder must know of its own host.
type Self interface {
	// Own returns this node.
	Own() names.Host
	// HostName returns the name that the host's own responder takes unless it is told otherwise.
	HostName() string
}

// Responder speaks for the mesh's nodes to the programs on one host.
type Responder struct {
	Zones names.Zones
	Self  Self

	claims   map[string]time.Time // until when a label is that of a host on a local link, or of this one
	ownNames []string             // the labels under which programs here have published this node's addresses
}

// hostLabel returns NAME, in lower case, if name is NAME.local.
func hostLabel(name dnsmessage.Name) (string, bool) {
	label, ok := strings.CutSuffix(names.Fold(name), "."+names.Local)
	return label, ok && !strings.Contains(label, ".")
}

func addressOf(record dnsmessage.Resource) (netip.Addr, bool) {
	switch body := record.Body.(type) {
	case *dnsmessage.AResource:
		return netip.AddrFrom4(body.A), true
	case *dnsmessage.AAAAResource:
		return netip.AddrFrom16(body.AAAA), true
	}
	return netip.Addr{}, false
}

// Hear notes the nodes' names that a message from a local link claims for some other
// host, or for this one. The Responder leaves those to their owners.
func (r *Responder) Hear(now time.Time, m Message) {
	for _, record := range m.published() {
		addr, isAddress := addressOf(record)
		label, isHost := hostLabel(record.Header.Name)
		if !isAddress || !isHost || r.Zones.InMesh(addr) {
			continue
		}
		if _, known := r.Zones.Named(label); known {
			r.claim(now, label, min(time.Duration(record.Header.TTL)*time.Second, longestClaim))
		}
	}
}

func (r *Responder) claim(now time.Time, label string, lifetime time.Duration) {
	if r.claims == nil {
		r.claims = map[string]time.Time{}
	}
	if len(r.claims) >= mostClaims {
		maps.DeleteFunc(r.claims, func(_ string, until time.Time) bool { return !until.After(now) })
	}
	if _, renewed := r.claims[label]; renewed || len(r.claims) < mostClaims {
		r.claims[label] = now.Add(lifetime)
	}
}

// isOwn reports whether a program on this host answers for a label. It would take another answer for a conflict.
func (r *Responder) isOwn(label string) bool {
	host, _, _ := strings.Cut(r.Self.HostName(), ".")
	return strings.EqualFold(label, host) || slices.Contains(r.ownNames, label)
}

// Answer returns the reply to a query from a port, or nil if there is nothing to say.
func (r *Responder) Answer(now time.Time, query Message, port uint16) []byte {
	if !query.Asks() {
		return nil
	}
	reply := dnsmessage.Message{Header: dnsmessage.Header{Response: true, Authoritative: true}}
	class := dnsmessage.ClassINET | topBit
	if port != Port {
		reply.ID, class = query.ID, dnsmessage.ClassINET
	}
	for _, q := range query.Questions {
		records := r.find(now, q, dnsmessage.ResourceHeader{Name: q.Name, Class: class, TTL: names.TTL})
		if len(records) == 0 || len(reply.Answers)+len(records) > mostAnswers {
			continue
		}
		if reply.Answers = append(reply.Answers, records...); port != Port {
			reply.Questions = append(reply.Questions, q)
		}
	}
	if len(reply.Answers) == 0 {
		return nil
	}
	packed, _ := reply.Pack() // nil if a node's label is not valid
	return packed
}

func (r *Responder) find(now time.Time, q dnsmessage.Question, header dnsmessage.ResourceHeader) []dnsmessage.Resource {
	if class := q.Class &^ topBit; class != dnsmessage.ClassINET && class != dnsmessage.ClassANY {
		return nil
	}
	if label, ok := hostLabel(q.Name); ok {
		host, known := r.Zones.Named(label)
		if !known || r.yields(now, label) {
			return nil
		}
		return host.AddressRecords(header, q.Type)
	}
	prefix, exact := names.ParseReverse(names.Fold(q.Name))
	if !exact || !prefix.IsSingleIP() || !names.Asks(q.Type, dnsmessage.TypePTR) {
		return nil
	}
	host, known := r.Zones.Holding(prefix.Addr())
	if !known || host.Alias == r.Self.Own().Alias { // the host's own responder may hold that record
		return nil
	}
	if r.yields(now, host.Label) {
		host.Label = host.Alias
	}
	return []dnsmessage.Resource{{Header: header, Body: &dnsmessage.PTRResource{PTR: names.Join(host.Label, names.Local)}}}
}

func (r *Responder) yields(now time.Time, label string) bool {
	return r.claims[label].After(now) || r.isOwn(label)
}
