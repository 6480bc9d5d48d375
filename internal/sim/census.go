package sim

import (
	"math"
	"reflect"
	"strings"
	"time"

	"meshd/internal/wire"
)

// Tally counts frames, and their bytes with Ethernet headers.
type Tally struct{ Frames, Bytes int }

// With returns the tally with one more frame.
func (t Tally) With(frame wire.Envelope) Tally {
	return Tally{t.Frames + 1, t.Bytes + ethernetHeader + len(frame.Payload)}
}

// Usage is how much of the air all radios have used.
type Usage struct {
	Airtime time.Duration
	Retries int // attempts that went unacknowledged; each makes a radio back off
}

// Purpose names what a frame is for: "data" if it carries a user's packet or is encrypted, and
// otherwise its first record, leaving aside the acknowledgements that ride along.
func (w *World) Purpose(frame wire.Envelope) string {
	if frame.Type != wire.EtherMesh {
		return "data"
	}
	switch kind, body, _ := wire.Open(frame.Payload); kind {
	case wire.KindGreeting:
		return "greeting"
	case wire.KindData:
		data, _ := wire.ParseData(body)
		_, encrypted := data.Encrypted()
		if content, _ := wire.ParseContent(data.Content); len(content.Packet) == 0 && !encrypted {
			return "stream_control"
		}
		return "data"
	}
	purpose := "probe"
	for _, m := range w.Messages(frame) {
		switch m.(type) {
		case *wire.AckWanted:
		case *wire.Ack:
			purpose = "ack"
		default:
			return strings.ToLower(reflect.TypeOf(m).Elem().Name())
		}
	}
	return purpose
}

// Messages returns the records of a control frame, unauthenticated, or nil for any other frame.
func (w *World) Messages(frame wire.Envelope) []wire.Message {
	kind, body, err := wire.Open(frame.Payload)
	if frame.Type != wire.EtherMesh || err != nil || kind == wire.KindData || kind == wire.KindGreeting {
		return nil
	}
	glossary := new(wire.Glossary)
	if sender := w.byMAC[frame.From]; sender != nil && sender.Node != nil {
		glossary = sender.Node.Glossary()
	}
	control, _ := wire.ParseControl(body)
	messages, _ := glossary.Read(control.Records, math.MaxUint16)
	return messages
}
