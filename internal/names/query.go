package names

import (
	"encoding/binary"
	"errors"
	"math"

	"golang.org/x/net/dns/dnsmessage"
)

// Sizes of a message.
const (
	plainDatagram = 512 // what a client takes unless it says otherwise
	// MaxDatagram is the most that is sent over UDP. It needs no fragments on any path.
	MaxDatagram = 1232
	// MaxMessage is the most that TCP carries.
	MaxMessage = math.MaxUint16
)

// badVersion is the extended code for an EDNS version other than 0.
const badVersion dnsmessage.RCode = 16

var errNotAQuery = errors.New("not a query with one question")

// Query is a well-formed query.
type Query struct {
	header   dnsmessage.Header
	question dnsmessage.Question
	opt      *dnsmessage.ResourceHeader // nil without EDNS
}

// Parse reads a query. It keeps nothing of message.
func Parse(message []byte) (q Query, err error) {
	var p dnsmessage.Parser
	if q.header, q.question, err = parseQuestion(&p, message); err != nil {
		return Query{}, err
	}
	if q.header.Response {
		return Query{}, errNotAQuery
	}
	if err := errors.Join(p.SkipAllAnswers(), p.SkipAllAuthorities()); err != nil {
		return Query{}, err
	}
	for {
		record, err := p.AdditionalHeader()
		if errors.Is(err, dnsmessage.ErrSectionDone) {
			return q, nil
		}
		if err == nil {
			err = p.SkipAdditional()
		}
		if err != nil {
			return Query{}, err
		}
		if record.Type == dnsmessage.TypeOPT {
			if q.opt != nil {
				return Query{}, errors.New("two OPT records")
			}
			q.opt = &record
		}
	}
}

func parseQuestion(p *dnsmessage.Parser, message []byte) (header dnsmessage.Header, question dnsmessage.Question, err error) {
	if header, err = p.Start(message); err != nil {
		return header, question, err
	}
	if question, err = p.Question(); err != nil {
		return header, question, err
	}
	if !errors.Is(p.SkipQuestion(), dnsmessage.ErrSectionDone) {
		err = errNotAQuery
	}
	return header, question, err
}

// Question is what a query asks, whatever its letter case.
type Question struct {
	Name string
	Type dnsmessage.Type
}

// Question returns what q asks.
func (q Query) Question() Question { return Question{Fold(q.question.Name), q.question.Type} }

// DatagramSize returns the size of the largest reply that the client takes over UDP.
func (q Query) DatagramSize() int {
	if q.opt == nil {
		return plainDatagram
	}
	return min(max(int(q.opt.Class), plainDatagram), MaxDatagram)
}

// Fail returns a reply that has only an error code.
func (q Query) Fail(code dnsmessage.RCode) []byte {
	return q.reply(dnsmessage.Message{Header: dnsmessage.Header{RCode: code}})
}

// Fit returns reply if it has at most size bytes, and otherwise an empty one that sends the client to TCP.
func (q Query) Fit(reply []byte, size int) []byte {
	if len(reply) <= size {
		return reply
	}
	return q.reply(dnsmessage.Message{Header: dnsmessage.Header{Truncated: true}})
}

// reply completes m as the reply to q. It returns nil if a name in it is not valid.
func (q Query) reply(m dnsmessage.Message) []byte {
	m.ID, m.OpCode, m.RecursionDesired, m.CheckingDisabled = q.header.ID, q.header.OpCode, q.header.RecursionDesired, q.header.CheckingDisabled
	m.Response, m.RecursionAvailable, m.Questions = true, true, []dnsmessage.Question{q.question}
	if q.opt != nil {
		var opt dnsmessage.ResourceHeader
		_ = opt.SetEDNS0(MaxDatagram, m.RCode, q.opt.DNSSECAllowed()) // it never fails
		m.Additionals = []dnsmessage.Resource{{Header: opt, Body: &dnsmessage.OPTResource{}}}
	}
	m.RCode &= 0xf // the OPT record has the rest
	packed, _ := m.Pack()
	return packed
}

// Relayed checks that message is another server's reply to q, which was sent
// to it under id. If so, it gives the message q's own id, and returns its code.
func (q Query) Relayed(message []byte, id uint16) (dnsmessage.RCode, bool) {
	header, question, err := parseQuestion(new(dnsmessage.Parser), message)
	if err != nil || !header.Response || header.ID != id || (Question{Fold(question.Name), question.Type}) != q.Question() {
		return 0, false
	}
	binary.BigEndian.PutUint16(message, q.header.ID)
	return header.RCode, true
}

// unsupported returns the code for a query that this server neither answers nor forwards.
func (q Query) unsupported() (dnsmessage.RCode, bool) {
	const incrementalTransfer = 251
	transfer := q.question.Type == dnsmessage.TypeAXFR || q.question.Type == incrementalTransfer
	switch {
	case q.opt != nil && uint8(q.opt.TTL>>16) != 0:
		return badVersion, true
	case q.header.OpCode != 0:
		return dnsmessage.RCodeNotImplemented, true
	case transfer || q.question.Class != dnsmessage.ClassINET:
		return dnsmessage.RCodeRefused, true
	}
	return 0, false
}
