package mdns

import (
	"slices"

	"golang.org/x/net/dns/dnsmessage"

	"meshd/internal/names"
)

const (
	// typeNSEC lists the types that a name has. It may hold compressed names, so it cannot be moved to another message.
	typeNSEC dnsmessage.Type = 47

	mostOwnNames = 8
)

// Outbound returns what the rest of the mesh should get of a message that this host
// has sent to it. That is service discovery alone, so it may be nothing. Unless changed, it is the message as it was.
//
// Questions about hosts and claims to their names are taken out, so that two
// hosts with one name never learn of it and rename themselves. For the same
// reason, this host's services are said to be at its alias.
func (r *Responder) Outbound(m Message) (rest []byte, changed bool) {
	own := r.Self.Own()
	r.learnOwnNames(m, own)
	e := editor{responder: r, alias: names.Join(own.Alias, names.Local)}
	questions := slices.DeleteFunc(slices.Clone(m.Questions), func(q dnsmessage.Question) bool { return aboutHost(q.Name, q.Type) })
	e.changed = len(questions) < len(m.Questions)
	m.Questions, m.Answers, m.Authorities, m.Additionals = questions, e.edit(m.Answers, m.Response), e.edit(m.Authorities, false), e.edit(m.Additionals, m.Response)
	if !e.changed {
		return nil, false
	}
	aboutService := func(record dnsmessage.Resource) bool { return !aboutHost(record.Header.Name, record.Header.Type) }
	if len(m.Questions) == 0 && !slices.ContainsFunc(m.Answers, aboutService) {
		return nil, true
	}
	rest, _ = m.Pack()
	return rest, true
}

// aboutHost reports whether a question or a record is about a host's name or address, rather than a service.
func aboutHost(name dnsmessage.Name, kind dnsmessage.Type) bool {
	prefix, _ := names.ParseReverse(names.Fold(name))
	_, isHost := hostLabel(name)
	return isHost && kind != dnsmessage.TypePTR || prefix.IsValid()
}

func (r *Responder) learnOwnNames(m Message, own names.Host) {
	for _, record := range m.published() {
		addr, _ := addressOf(record)
		label, isHost := hostLabel(record.Header.Name)
		if isHost && slices.Contains(own.Addresses, addr) && !r.isOwn(label) {
			r.ownNames = append(r.ownNames[max(0, len(r.ownNames)+1-mostOwnNames):], label)
		}
	}
}

// editor changes the records of one message.
type editor struct {
	responder *Responder
	alias     dnsmessage.Name
	changed   bool
}

func (e *editor) isOwn(name dnsmessage.Name) bool {
	label, isHost := hostLabel(name)
	return isHost && e.responder.isOwn(label)
}

// edit returns the records that go on. Those of a query are compared with their owners' own, and so keep their names.
func (e *editor) edit(records []dnsmessage.Resource, response bool) (kept []dnsmessage.Resource) {
	for _, record := range records {
		_, isAddress := addressOf(record)
		service, isService := record.Body.(*dnsmessage.SRVResource)
		switch {
		case record.Header.Type == typeNSEC:
			continue
		case response && isAddress && e.isOwn(record.Header.Name):
			record.Header.Name, e.changed = e.alias, true
		case response && isService && e.isOwn(service.Target):
			moved := *service
			moved.Target = e.alias
			record.Body, e.changed = &moved, true
		case response && isAddress: // a service may be on a host behind this one
		case aboutHost(record.Header.Name, record.Header.Type):
			e.changed = true
			continue
		}
		kept = append(kept, record)
	}
	return kept
}
