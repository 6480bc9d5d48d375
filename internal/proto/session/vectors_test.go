package session_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"os"
	"strings"
	"testing"

	"meshd/internal/identity"
	"meshd/internal/proto/clock"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/wire"
)

func goldenFrame(t *testing.T, name string) (wire.Data, wire.Content) {
	t.Helper()
	text, err := os.ReadFile("../../wire/testdata/frames-v1.txt")
	pt.Equal(t, "reading the vectors", err, nil)
	_, rest, _ := strings.Cut(string(text), "\n"+name+" ")
	digits, _, _ := strings.Cut(rest, "\n")
	frame, err := hex.DecodeString(digits)
	pt.Equal(t, "decoding "+name, err, nil)
	data, err := wire.ParseData(frame)
	pt.Equal(t, "parsing "+name, err, nil)
	content, err := wire.ParseContent(data.Content)
	pt.Equal(t, "parsing the content of "+name, err, nil)
	return data, content
}

func TestTheHandshakeGivesTheTestVectors(t *testing.T) {
	c := clock.New(pt.Epoch)
	member := func(n byte, own wire.Standing) *end {
		key := identity.NewKey(identity.Seed(bytes.Repeat([]byte{n}, 32)))
		return newEnd(c, key, "", own, bytes.NewReader(bytes.Repeat([]byte{0xe0 + n}, 32)))
	}
	source, target := meet(member(1, wire.Standing{Seq: 41, Abilities: 7, Epoch: 0xe90a}), member(3, wire.Standing{Seq: 77, Abilities: 3, Epoch: 0xe90c}))

	_, first := goldenFrame(t, "data-initiation")
	pt.Equal(t, "the initiation", hex.EncodeToString(source.initiate()), hex.EncodeToString(first.Initiation))
	_, second := goldenFrame(t, "data-response")
	pt.Equal(t, "the response", fmt.Sprintf("%x", target.respond(first.Initiation)), fmt.Sprintf("%x", second.Response))
	source.Complete(source.other, second.Response)

	data, _ := goldenFrame(t, "data-encrypted")
	e, _ := data.Encrypted()
	pt.Equal(t, "the session's id", source.sending().ID, e.Session)
	nonce := binary.BigEndian.AppendUint32(make([]byte, 8), data.Number)
	plaintext, err := target.Find(target.other, e.Session).Opener(data.Stream).Open(nil, nonce, e.Sealed, e.Header)
	pt.Equal(t, "decrypting", err, nil)
	pt.Equal(t, "the packet's end", bytes.HasSuffix(plaintext, []byte("mesh")), true)
	pt.Equal(t, "encrypting", bytes.Equal(source.sending().Sealer(data.Stream).Seal(nil, nonce, plaintext, e.Header), e.Sealed), true)
}
