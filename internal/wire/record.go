package wire

import "encoding/binary"

// RecordType says what a record holds.
type RecordType uint8

// A reader skips a record of a type that it does not know, unless the type has
// this bit: then it drops everything that the record came with.
const mustUnderstand RecordType = 0x80

const recordHead = 3 // type, length

// The records of control frames.
const (
	typePadding   RecordType = 0
	typeHello     RecordType = 1
	typeAckWanted RecordType = 2
	typeAck       RecordType = 3
	typeGoodbye   RecordType = 4
	typeSelfState RecordType = 5
	typeManifest  RecordType = 6
	typeMissing   RecordType = 7

	typeNews      RecordType = 8
	typeCompare   RecordType = 9
	typeInventory RecordType = 10
	typeWant      RecordType = 11
	typeRequest   RecordType = 16
	typeReply     RecordType = 17
	typeFetch     RecordType = 18
	typeUpdate    RecordType = 19
	typeBroken    RecordType = 20
	typeQuery     RecordType = 32
	typeReceipt   RecordType = 33
	typeInquiry   RecordType = 34
	typeReport    RecordType = 35
	typeFound     RecordType = 48
	typeSignal    RecordType = 64
)

// Message is one record of a control frame.
type Message interface {
	recordType() RecordType
	code(*coder)
}

func newMessage(t RecordType) Message {
	switch t {
	case typeHello:
		return new(Hello)
	case typeAckWanted:
		return new(AckWanted)
	case typeAck:
		return new(Ack)
	case typeGoodbye:
		return new(Goodbye)
	case typeSelfState:
		return new(SelfState)
	case typeManifest:
		return new(Manifest)
	case typeMissing:
		return new(Missing)
	case typeNews:
		return new(News)
	case typeCompare:
		return new(Compare)
	case typeInventory:
		return new(Inventory)
	case typeWant:
		return new(Want)
	case typeRequest:
		return new(Request)
	case typeReply:
		return new(Reply)
	case typeFetch:
		return new(Fetch)
	case typeUpdate:
		return new(Update)
	case typeBroken:
		return new(Broken)
	case typeQuery:
		return new(Query)
	case typeReceipt:
		return new(Receipt)
	case typeInquiry:
		return new(Inquiry)
	case typeReport:
		return new(Report)
	case typeFound:
		return new(Found)
	case typeSignal:
		return new(Signal)
	case typeMulticast:
		return new(Multicast)
	case typePart:
		return new(Part)
	case typeInterest:
		return new(Interest)
	}
	return nil
}

// KindOf returns the kind of unicast frame that carries m.
func KindOf(m Message) Kind {
	if m.recordType().watched() {
		return KindWatched
	}
	return KindUnicast
}

func (t RecordType) watched() bool { return t == typeReply || t == typeQuery || t == typeInquiry }

// AppendMessage appends m as a record.
func AppendMessage(b []byte, m Message) []byte {
	c := coder{buf: b}
	c.record(m.recordType(), m.code)
	return c.buf
}

// AppendPadding appends a record that means nothing and takes size bytes, at least three.
func AppendPadding(b []byte, size int) []byte {
	c := coder{buf: b}
	c.record(typePadding, func(c *coder) { c.fixed(make([]byte, max(0, size-recordHead))) })
	return c.buf
}

// ParseMessages reads the records of a control frame: all of them, or none.
func ParseMessages(records []byte) ([]Message, error) {
	var messages []Message
	c := coder{buf: records, reading: true}
	c.records(func(t RecordType) func(*coder) {
		m := newMessage(t)
		if m == nil {
			return nil
		}
		messages = append(messages, m)
		return m.code
	})
	if c.err != nil {
		return nil, c.err
	}
	return messages, nil
}

func (c *coder) record(t RecordType, value func(*coder)) {
	start := len(c.buf)
	c.buf = append(c.buf, byte(t), 0, 0)
	value(c)
	binary.BigEndian.PutUint16(c.buf[start+1:], uint16(len(c.buf)-start-recordHead))
}

// records reads records up to the end of the input. layout returns how to read
// a type, or nil if it is unknown. Bytes that a record has beyond its known
// fields are ignored, so a later version can append fields.
func (c *coder) records(layout func(RecordType) func(*coder)) {
	for len(c.buf) > 0 {
		t, value, rest, err := nextRecord(c.buf)
		if err == nil {
			if read := layout(t); read != nil {
				c.buf = value
				read(c)
				err = c.err
			} else if t&mustUnderstand != 0 {
				err = ErrUnsupported
			}
		}
		if err != nil {
			c.fail(err)
			return
		}
		c.buf = rest
	}
}

func nextRecord(b []byte) (t RecordType, value, rest []byte, err error) {
	if len(b) < recordHead {
		return 0, nil, nil, ErrMalformed
	}
	end := recordHead + int(binary.BigEndian.Uint16(b[1:]))
	if end > len(b) {
		return 0, nil, nil, ErrMalformed
	}
	return RecordType(b[0]), b[recordHead:end], b[end:], nil
}
