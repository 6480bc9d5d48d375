package wire

import (
	"slices"
	"testing"
)

// Each target checks that whatever decodes can be written again, and then reads the same.

func controlSeed() []byte {
	return append(AppendControl(nil, KindBroadcast, 7, encode(&Hello{}), 2), make([]byte, 2*TagSize)...)
}

func FuzzOpen(f *testing.F) {
	f.Add(controlSeed())
	f.Add(append(controlSeed(), 0, 0, 0))
	f.Fuzz(func(t *testing.T, payload []byte) {
		kind, frame, err := Open(payload)
		if err != nil {
			return
		}
		again := append(appendHeader(nil, kind, len(frame)), frame[HeaderSize:]...)
		wantSame(t, again, payload[:len(frame)])
		if _, reopened, err := Open(again); err != nil || len(reopened) != len(frame) {
			t.Fatalf("%x opens as %x with error %v", again, reopened, err)
		}
	})
}

// rereads fails unless write turns what parse reads from b into bytes that read the same.
func rereads[T any](t *testing.T, b []byte, parse func([]byte) (T, error), write func(T) []byte) {
	first, err := parse(b)
	if err != nil {
		return
	}
	second, err := parse(write(first))
	if err != nil {
		t.Fatalf("%+v cannot be read again: %v", first, err)
	}
	wantSame(t, second, first)
}

func FuzzParseControl(f *testing.F) {
	f.Add(controlSeed())
	parse := func(frame []byte) (Control, error) {
		c, err := ParseControl(frame)
		if err == nil {
			c.Covered = c.Covered[HeaderSize:] // the header is for Open to check
		}
		return c, err
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		rereads(t, frame, parse, func(c Control) []byte {
			return append(AppendControl(nil, KindUnicast, c.Counter, c.Records, len(c.Tags)/TagSize), c.Tags...)
		})
	})
}

func FuzzParseMessages(f *testing.F) {
	for _, generator := range messages {
		f.Add(encode(generator.Example(1)))
		f.Add(AppendPadding(encode(generator.Example(2), generator.Example(3)), 5))
	}
	f.Fuzz(func(t *testing.T, records []byte) {
		rereads(t, records, ParseMessages, func(list []Message) []byte { return encode(list...) })
	})
}

// A statement is relayed as its Body, so FuzzParseMessages never writes its fields.
func FuzzStatement(f *testing.F) {
	for seed := range 5 {
		f.Add(arbitrary[Statement]().Example(seed).Body)
	}
	parse := func(body []byte) (Statement, error) {
		s := Statement{Body: body}
		err := s.decode()
		s.Body = nil
		return s, err
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		rereads(t, body, parse, func(s Statement) []byte {
			s.Encode()
			return s.Body
		})
	})
}

// A multicast packet is relayed as its Body too.
func FuzzGroupPacket(f *testing.F) {
	for seed := range 5 {
		f.Add(arbitrary[GroupPacket]().Example(seed).Body)
	}
	parse := func(body []byte) (p GroupPacket, err error) {
		c := coder{buf: body, reading: true}
		p.codeBody(&c)
		return p, c.err
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		rereads(t, body, parse, func(p GroupPacket) []byte {
			p.Encode()
			return p.Body
		})
	})
}

func FuzzParseGreeting(f *testing.F) {
	f.Add(append(AppendGreeting(nil, Greeting{Done: true, MTU: 1500}), 1, 2, 3, 4, 5, 6, 7, 8))
	type tagged struct {
		Greeting Greeting
		Tag      Tag
	}
	parse := func(frame []byte) (tagged, error) {
		g, _, tag, err := ParseGreeting(frame)
		return tagged{g, tag}, err
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		rereads(t, frame, parse, func(g tagged) []byte { return append(AppendGreeting(nil, g.Greeting), g.Tag[:]...) })
	})
}

func FuzzParseData(f *testing.F) {
	for _, path := range []Path{chain(1), chain(4), through(0, 1, 0)} {
		f.Add(dataFrame(path, []byte("content")))
		f.Add(dataFrame(path, rawRecord(typeEncrypted, 0, 0, 0, 1, 2)))
		f.Add(segmentFrame(path))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		rereads(t, frame, ParseData, func(d Data) []byte {
			path := Path{From: d.Node(0)}
			for _, id := range d.Route(d.Hops())[1:] {
				path.Hops = append(path.Hops, Hop{To: id})
			}
			wantSame(t, d.Loops(), !path.Valid())
			if e, ok := d.Encrypted(); ok {
				wantSame(t, slices.Concat(e.Header, e.Sealed), slices.Concat(d.Content, d.Seal))
			}
			return slices.Concat(AppendData(nil, &d, &path), d.Seal)
		})
	})
}

func FuzzParseContent(f *testing.F) {
	for seed := range 5 {
		c := contents.Example(seed)
		f.Add(c.Append(rawRecord(0x7f, 1)))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		rereads(t, b, ParseContent, func(c Content) []byte { return c.Append(nil) })
	})
}

func FuzzParseConsent(f *testing.F) {
	f.Add(soundConsent().Encode())
	f.Fuzz(func(t *testing.T, b []byte) { rereads(t, b, ParseConsent, (*Consent).Encode) })
}

func FuzzParseQuestion(f *testing.F) {
	for seed := range 3 {
		f.Add(arbitrary[SealedQuestion]().Example(seed).Encode())
	}
	f.Fuzz(func(t *testing.T, b []byte) { rereads(t, b, ParseSealedQuestion, SealedQuestion.Encode) })
}

func FuzzParsePathChange(f *testing.F) {
	f.Add(soundPathChange().Encode())
	f.Fuzz(func(t *testing.T, b []byte) { rereads(t, b, ParsePathChange, (*PathChange).Encode) })
}
