package link_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/proto/output"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/wire"
)

func pair(t *testing.T) (m *pt.Mesh, a, b *pt.Node) {
	m = pt.NewMesh(t)
	a, b = m.Node("a", pt.Link), m.Node("b", pt.Link)
	m.Join(a, b)
	return m, a, b
}

func message() *wire.Update { return &wire.Update{Address: netip.MustParseAddr("10.77.0.1")} }

func TestLinkNeedsBothDirections(t *testing.T) {
	m := pt.NewMesh(t)
	a, b := m.Node("a", pt.Link), m.Node("b", pt.Link)
	m.SetAudible(a, b, true)
	m.Run(10 * time.Second)
	pt.Equal(t, "links over a one-way wire", len(a.Links.All())+len(b.Links.All()), 0)

	m.Join(a, b)
	pt.Equal(t, "neighbour", a.LinkTo(b).ID, b.ID)
	pt.Equal(t, "cost", a.LinkTo(b).Cost(), wire.OneHop)
}

func TestDeliveryIsRepeatedUntilAcknowledgedAndActedOnOnce(t *testing.T) {
	m, a, b := pair(t)
	acknowledged := 0
	m.SetAudible(b, a, false)
	a.LinkTo(b).DeliverThen(message(), func() { acknowledged++ })
	m.Run(60 * time.Millisecond)
	pt.Equal(t, "acknowledgements while b is unheard", acknowledged, 0)

	m.SetAudible(b, a, true)
	m.Run(time.Second)
	pt.Equal(t, "acknowledgements", acknowledged, 1)
	pt.Equal(t, "messages acted on", len(pt.Received[*wire.Update](b)), 1)
}

func TestReplayedAndAlteredFramesAreRefused(t *testing.T) {
	_, a, b := pair(t)
	a.Tell(b, message())
	frame := b.LastFrame

	b.Receive(a, wire.EtherMesh, slices.Clone(frame))
	pt.Equal(t, "replays", b.Dropped(output.Replayed), 1)
	frame[len(frame)-1] ^= 1
	b.Receive(a, wire.EtherMesh, frame)
	pt.Equal(t, "forgeries", b.Dropped(output.Forged), 1)
	pt.Equal(t, "messages acted on", len(pt.Received[*wire.Update](b)), 1)
}

func TestUnansweredLinkStallsAndThenCloses(t *testing.T) {
	m, a, b := pair(t)
	l := a.LinkTo(b)
	m.Cut(a, b)
	l.Probe()
	m.Run(2 * time.Second)
	pt.Equal(t, "up", l.Up(), false)
	pt.Equal(t, "closed at once", l.Closed(), false)
	m.Run(10 * time.Second)
	pt.Equal(t, "closed in the end", l.Closed(), true)
}

func TestGoodbyeClosesTheLinkAtOnce(t *testing.T) {
	m, a, b := pair(t)
	b.Links.Leave()
	m.Run(pt.Moment)
	pt.Equal(t, "links", len(a.Links.All()), 0)
}

func TestCloneIsReportedAndGetsNoLink(t *testing.T) {
	m := pt.NewMesh(t)
	a, clone := m.Node("a", pt.Link), m.Node("a", pt.Link)
	m.SetAudible(a, clone, true)
	m.SetAudible(clone, a, true)
	m.Run(time.Second)
	pt.Equal(t, "reported", a.Clones+clone.Clones > 0, true)
	pt.Equal(t, "links", len(a.Links.All())+len(clone.Links.All()), 0)
}
