package wire_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"meshd/internal/identity"
	"meshd/internal/wire"
)

// symmetricState is that of the Noise specification's section 5.2. The golden handshake is made
// with it, and not with the library that meshd uses, so that each checks the other.
type symmetricState struct{ ck, h, k []byte }

func (s *symmetricState) mixHash(data []byte) {
	sum := sha256.Sum256(slices.Concat(s.h, data))
	s.h = sum[:]
}

func (s *symmetricState) hkdf(input []byte) (first, second, third []byte) {
	out := sure(hkdf.Key(sha256.New, input, s.ck, "", 3*sha256.Size))
	return out[:32], out[32:64], out[64:]
}

func (s *symmetricState) mixKey(input []byte) { s.ck, s.k, _ = s.hkdf(input) }

// write runs the tokens of one message, each of which leaves the nonce at zero.
func (s *symmetricState) write(e *ecdh.PrivateKey, secrets [2][]byte, psk []byte, payload wire.Standing) []byte {
	s.mixHash(e.PublicKey().Bytes())
	s.mixKey(e.PublicKey().Bytes())
	s.mixKey(secrets[0])
	s.mixKey(secrets[1])
	if psk != nil {
		var hashed []byte
		s.ck, hashed, s.k = s.hkdf(psk)
		s.mixHash(hashed)
	}
	sealed := identity.Secret(s.k).AEAD().Seal(nil, make([]byte, 12), payload.Encode(), s.h)
	s.mixHash(sealed)
	return slices.Concat(e.PublicKey().Bytes(), sealed)
}

func sessionExamples() []example {
	private := func(b []byte) *ecdh.PrivateKey { return sure(ecdh.X25519().NewPrivateKey(b)) }
	dh := func(a, b *ecdh.PrivateKey) []byte { return sure(a.ECDH(b.PublicKey())) }
	si, sr := private(source.NoiseStatic().Private), private(target.NoiseStatic().Private)
	ei, er := private(bytes.Repeat([]byte{0xe1}, 32)), private(bytes.Repeat([]byte{0xe3}, 32))
	psk := identity.Secret(sure(hkdf.Extract(sha256.New, []byte{}, []byte("meshd preshared")))).Derive("meshd session")

	name, initiator, responder := sha256.Sum256([]byte("Noise_KKpsk2_25519_ChaChaPoly_SHA256")), source.Public(), target.Public()
	s := symmetricState{ck: name[:], h: name[:]}
	s.mixHash(slices.Concat([]byte("meshd session\x00"), initiator[:], responder[:]))
	s.mixHash(si.PublicKey().Bytes())
	s.mixHash(sr.PublicKey().Bytes())
	initiation := wire.Initiation(s.write(ei, [2][]byte{dh(ei, sr), dh(si, sr)}, nil, wire.Standing{Seq: 41, Abilities: 7, Epoch: 0xe90a}))
	response := s.write(er, [2][]byte{dh(er, ei), dh(er, si)}, psk[:], wire.Standing{Seq: 77, Abilities: 3, Epoch: 0xe90c})
	forward, _, _ := s.hkdf(nil)
	id := wire.SessionID(binary.BigEndian.Uint32(s.h))

	return []example{
		wrapped("data-initiation", wire.Segment{}, wire.Content{Initiation: initiation}),
		answered("data-response", wire.Content{Response: wire.Response{To: initiation.ID(), Message: response}}),
		encrypted("data-encrypted", id, identity.Secret(forward), wire.Content{Packet: packet4, Sequence: wire.Sequence{Number: 9, Floor: 7}}),
		answered("data-no-session", wire.Content{NoSession: id}),
	}
}

// answered is a frame from the target to the source.
func answered(name string, c wire.Content) example {
	d, back := wire.Data{Stream: 0x99, Origin: target.ID(), Target: source.ID(), Content: c.Append(nil)}, whole.Reversed()
	d.Seal = target.seal(source, &d)
	return example{name, append(wire.AppendData(nil, &d, &back), d.Seal...), reading{Kind: wire.KindData, Data: d, Route: back.Route(), Content: c}}
}

func encrypted(name string, id wire.SessionID, key identity.Secret, c wire.Content) example {
	d := wire.Data{Stream: 0x1122334455667788, Number: 6, Origin: source.ID(), Target: target.ID()}
	content, hidden := c.AppendEncrypted(nil, id)
	header := content[:len(content)-hidden]
	aead := key.Derive("meshd stream", binary.BigEndian.AppendUint64(nil, uint64(d.Stream))).AEAD()
	sealed := aead.Seal(slices.Clone(header), binary.BigEndian.AppendUint32(make([]byte, 8), d.Number), content[len(header):], header)
	d.Content, d.Seal = sealed[:len(content)], sealed[len(content):]
	frame := append(wire.AppendData(nil, &d, &whole), d.Seal...)
	return example{name, frame, reading{Kind: wire.KindData, Data: d, Route: whole.Route(), Content: wire.Content{Sequence: c.Sequence}}}
}
