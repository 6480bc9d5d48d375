package forward_test

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/output"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/proto/session"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/trouble"
	"meshd/internal/wire"
)

func encrypt(n *pt.Node) {
	policy := strategies.DefaultPolicy()
	policy.Encrypt = true
	n.Classes.Configure(nil, policy)
}

// downgrade shows the origin a newer statement of the target's that claims no abilities.
func (e ends) downgrade() {
	e.origin.Peers.Learn(e.origin.LinkTo(e.target), pt.Statement("b", e.target.Self.Statement().Seq+1000, e.target.Addr()))
}

func TestAFrameIsEncryptedAsTheWireFormatSays(t *testing.T) {
	e := newEnds(t)
	out := e.open()
	e.record(out)
	data, _ := wire.ParseData(e.record(out))
	parts, _ := data.Encrypted()
	aead := e.target.Sessions.Find(e.target.Peers.ByID(e.origin.ID), parts.Session).Opener(data.Stream)
	_, err := aead.Open(nil, binary.BigEndian.AppendUint32(make([]byte, 8), 1), parts.Sealed, parts.Header)
	pt.Equal(t, "decrypting", err, nil)
	pt.Equal(t, "bytes of records that relays can read", len(parts.Exposed()), 0)
}

func TestNoChangeToAnEncryptedContentIsAcceptedOrEndsTheSession(t *testing.T) {
	e := newEnds(t)
	out := e.open()
	frame := e.record(out)
	data, _ := wire.ParseData(frame)
	spoilt := len(data.Content) + wire.SealSize
	for i := len(frame) - spoilt; i < len(frame); i++ {
		changed := slices.Clone(frame)
		changed[i]++
		pt.Equal(t, "delivered", e.delivers(changed), 0)
	}
	pt.Equal(t, "counted", e.target.Dropped(output.Forged)+e.target.Dropped(output.UnknownSession), spoilt)
	pt.Equal(t, "the true frame and the next", e.delivers(frame, e.record(out)), 2)
}

func TestATargetThatLostTheSessionSaysSoOnceAndTheNoticeCannotBeReplayed(t *testing.T) {
	e := newEnds(t)
	out := e.open()
	e.target.Sessions.Forget(e.target.Peers.ByID(e.origin.ID))
	e.play(e.record(out), e.record(out), e.record(out))
	pt.Equal(t, "notices", len(e.target.Out.Frames), 1)
	notice := slices.Clone(e.target.Out.Frames[0].Payload)
	e.Run(pt.Moment)
	pt.Equal(t, "sessions lost", e.origin.Counted(output.LostSessions), 1)

	out.Send(e.way(), wire.Content{Datagram: []byte{1}})
	e.Run(pt.Moment)
	e.origin.Receive(e.target, wire.EtherMesh, notice)
	pt.Equal(t, "delivered under the new session", e.delivers(e.record(out)), 1)
	pt.Equal(t, "replays", e.origin.Dropped(output.Replayed), 1)
}

func TestAForgedOrReplayedInitiationMakesNoSession(t *testing.T) {
	e := newEnds(t)
	e.Run(session.Lifetime)
	frame := e.record(e.open())
	e.delivers(frame)
	e.Run(session.Lifetime)
	forged := slices.Clone(frame)
	forged[len(forged)-wire.SealSize-1]++
	e.delivers(frame, forged)
	pt.Equal(t, "sessions", e.target.Sessions.Len(), 0)
	pt.Equal(t, "replayed", e.target.Dropped(output.Replayed), 1)
	pt.Equal(t, "forged", e.target.Dropped(output.Forged), 1)
}

func TestAStreamThatHasEncryptedNeverSendsInClear(t *testing.T) {
	e := newEnds(t)
	out := e.open()
	e.delivers(e.record(out))
	e.downgrade()
	sent := e.origin.Counted(output.WrappedSent)
	out.Send(e.way(), wire.Content{Datagram: []byte{1}})
	pt.Equal(t, "frames sent", e.origin.Counted(output.WrappedSent), sent)
}

func TestWithEncryptNothingGoesToANodeThatCannotDecrypt(t *testing.T) {
	e := newEnds(t)
	e.downgrade()
	encrypt(e.origin)
	sent := e.origin.Counted(output.WrappedSent)
	e.origin.Forwarder.Packet(pt.UDP(e.origin.Addr(), e.target.Addr(), 1), 0)
	e.Run(1500 * time.Millisecond)
	pt.Equal(t, "sent", len(e.target.Plain)+e.origin.Counted(output.WrappedSent)-sent, 0)
	pt.Equal(t, "dropped", e.origin.Dropped(output.CannotDecrypt), 1)
	pt.Equal(t, "errors", len(e.origin.TUN), 1)
	pt.Equal(t, "the trouble", slices.Contains(e.origin.Links.Troubles.Standing(), trouble.Trouble(trouble.CannotDecrypt{Node: e.target.ID})), true)
}

func TestAPeerWithAnOldStatementIsFloodedTheNewOneAndWithEncryptRefused(t *testing.T) {
	e := newEnds(t)
	e.downgrade()
	announced := e.target.Announcements
	out := e.open()
	e.delivers(e.record(out)) // it has no proof, and arrives after a challenge
	pt.Equal(t, "delivered without encrypt", e.delivers(e.record(out)), 1)
	pt.Equal(t, "floods of the statement", e.target.Announcements-announced, 1)
	encrypt(e.target)
	pt.Equal(t, "delivered with encrypt", e.delivers(e.record(out)), 0)
	pt.Equal(t, "dropped", e.target.Dropped(output.Unencrypted), 1)
}
