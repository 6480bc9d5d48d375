package forward_test

import (
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/output"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/proto/stream"
	"meshd/internal/wire"
)

// ends is an origin and its neighbour, the target, which know each other's statements and have a session.
type ends struct {
	*pt.Mesh
	origin, target *pt.Node
}

func newEnds(t *testing.T) ends {
	m := pt.NewMesh(t)
	e := ends{m, m.Node("a", pt.Forward), m.Node("b", pt.Forward)}
	m.Join(e.origin, e.target)
	e.origin.Peers.Learn(e.origin.LinkTo(e.target), e.target.Self.Statement())
	e.target.Peers.Learn(e.target.LinkTo(e.origin), e.origin.Self.Statement())
	e.open().Send(e.way(), wire.Content{Datagram: []byte{1}})
	e.Run(pt.Moment)
	return e
}

func (e ends) way() stream.Way {
	path := pt.Path("a", "b")
	return stream.Way{Via: e.origin.LinkTo(e.target), Path: &path, Unaudited: true}
}

func (e ends) open() *stream.Out { return e.origin.Port.Open(pt.Key("b").Public()) }

// record makes a stream's next frame, which holds a datagram, and keeps it off the wire.
func (e ends) record(out *stream.Out) []byte {
	i := len(e.origin.Out.Frames)
	out.Send(e.way(), wire.Content{Datagram: []byte{1}})
	frame := slices.Clone(e.origin.Out.Frames[i].Payload)
	e.origin.Out.Frames = slices.Delete(e.origin.Out.Frames, i, i+1)
	return frame
}

func (e ends) play(frames ...[]byte) {
	for _, frame := range frames {
		e.target.Receive(e.origin, wire.EtherMesh, frame)
	}
}

// delivers plays frames, and returns how many datagrams come out at once.
func (e ends) delivers(frames ...[]byte) int {
	e.play(frames...)
	n := len(e.target.Out.Datagrams)
	e.Run(pt.Moment)
	return n
}

// accepts returns how many frames the target accepts, of those played and in the time after. A challenge's answer is one.
func (e ends) accepts(frames ...[]byte) int {
	before := e.target.Counted(output.WrappedDelivered)
	e.play(frames...)
	e.Run(3 * time.Second)
	return e.target.Counted(output.WrappedDelivered) - before
}

func (e ends) crowdOut(streams int) {
	for range streams {
		e.delivers(e.record(e.open()))
	}
}

// asReleased shows the target a newer statement of the origin's that claims no abilities.
func (e ends) asReleased() {
	e.target.Peers.Learn(e.target.LinkTo(e.origin), pt.Statement("a", e.origin.Self.Statement().Seq+1000))
}

func TestAStreamThatWasCrowdedOutGoesOnAndTakesNoRecording(t *testing.T) {
	for _, released := range []bool{false, true} {
		e := newEnds(t)
		if released {
			e.asReleased()
		}
		out := e.open()
		first := e.record(out)
		pt.Equal(t, "the first frame", e.delivers(first), 1)
		e.crowdOut(40)
		pt.Equal(t, "the first frame again", e.accepts(first), 0)
		pt.Equal(t, "the next frame", e.delivers(e.record(out)), 1)
		pt.Equal(t, "the first frame, with the stream open again", e.accepts(first), 0)
		pt.Equal(t, "replays counted", e.target.Dropped(output.Replayed), 2)
	}
}

func TestAStreamBeyondTheTargetsMemoryTakesNoRecording(t *testing.T) {
	e := newEnds(t)
	out, epoch := e.open(), e.target.Self.Statement().Epoch
	first := e.record(out)
	pt.Equal(t, "the first frame", e.delivers(first), 1)
	e.crowdOut(2*8192 + 40)
	pt.Equal(t, "the epoch is the same", e.target.Self.Statement().Epoch == epoch, false)
	e.Run(time.Second)
	pt.Equal(t, "the first frame again, the next, and the answer", e.accepts(first, e.record(out)), 2)
}

func TestFramesWithAStaleProofArriveAfterAChallenge(t *testing.T) {
	e := newEnds(t)
	e.target.Self.RenewEpoch()
	out := e.open()
	first, second := e.record(out), e.record(out)
	pt.Equal(t, "two frames and the answer", e.accepts(first, second, first), 3)
	pt.Equal(t, "challenges", e.target.Counted(output.StreamChallenges), 1)
}

func TestANewerProofDoesNotLoseTheFramesBeforeIt(t *testing.T) {
	e := newEnds(t)
	e.target.Self.RenewEpoch()
	out := e.open()
	first := e.record(out)
	e.origin.Peers.Learn(e.origin.LinkTo(e.target), e.target.Self.Statement())
	pt.Equal(t, "two frames and the answer", e.accepts(first, e.record(out)), 3)
}

func TestNodesThatDoubtEachOtherStillHeal(t *testing.T) {
	e := newEnds(t)
	e.target.Self.RenewEpoch()
	e.origin.Self.RenewEpoch()
	pt.Equal(t, "the frame and the answer", e.accepts(e.record(e.open())), 2)
}

func TestAnOriginProvesNothingFromBeforeASuspend(t *testing.T) {
	e := newEnds(t)
	e.target.Self.RenewEpoch()
	out := e.open()
	before := e.record(out)
	e.origin.Port.Resume()
	pt.Equal(t, "the later frame and the answer", e.accepts(before, e.record(out)), 2)
}

func TestHeldFramesArriveWhenTheOriginTurnsOutToBeReleased(t *testing.T) {
	e := newEnds(t)
	e.target.Self.RenewEpoch()
	frame := e.record(e.open())
	e.origin.Port.Resume() // so that it answers no challenge
	pt.Equal(t, "at first", e.delivers(frame), 0)
	e.asReleased()
	pt.Equal(t, "in the end", e.accepts(), 1)
}

func TestRecordingsTakeBoundedRoomAndAreAllCounted(t *testing.T) {
	e := newEnds(t)
	e.target.Self.RenewEpoch()
	var streams [300][][]byte
	for i := range streams {
		out := e.open()
		for range 5 {
			streams[i] = append(streams[i], e.record(out))
		}
	}
	e.Run(time.Minute)
	for _, frames := range streams {
		e.play(frames...)
		e.Run(5 * time.Millisecond)
	}
	pt.Equal(t, "accepted", e.accepts(), 0)
	pt.Equal(t, "doubts given up for room", e.target.Dropped(output.TableFull), len(streams)-256)
	pt.Equal(t, "some found no room", e.target.Dropped(output.HoldFull) > 0, true)
	pt.Equal(t, "dropped", e.target.Dropped(output.HoldFull)+e.target.Dropped(output.Replayed), 5*len(streams))
}
