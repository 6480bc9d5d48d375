package discovery_test

import (
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"meshd/internal/proto/discovery"
	"meshd/internal/proto/output"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/wire"
)

// seek asks for a route for some time, as a held packet does, and returns when each flood began.
func seek(m *pt.Mesh, n *pt.Node, addr netip.Addr, d time.Duration) (floods []time.Duration) {
	const step = 50 * time.Millisecond
	var search *discovery.Search
	for at := time.Duration(0); at < d; at += step {
		before := n.Counted(output.Floods)
		if search = n.Seeker.Seek(search, discovery.Need{Address: addr, Class: n.Classes.Default()}); n.Counted(output.Floods) > before {
			floods = append(floods, at)
		}
		m.Run(step)
	}
	return floods
}

func TestRetriesBackOff(t *testing.T) {
	m := pt.NewMesh(t)
	a := m.Node("a", pt.Discovery)
	const step = discovery.RetryStep
	want := []time.Duration{0, step, 3 * step, 6 * step, 10 * step, 10*step + discovery.SlowRetry}
	if got := seek(m, a, netip.MustParseAddr("10.77.0.9"), 6*time.Second); !slices.Equal(got, want) {
		t.Errorf("flooded at %v, want %v", got, want)
	}
	pt.Equal(t, "patience", a.Seeker.Patience(), want[pt.Retries+1])
	pt.Equal(t, "discoveries", a.Counted(output.Discoveries), 1)
}

func TestReplyGivesSourceAndRelayARouteAndTheTargetNone(t *testing.T) {
	m := pt.NewMesh(t)
	a, b, c := m.Node("a", pt.Discovery), m.Node("b", pt.Discovery), m.Node("c", pt.Discovery)
	m.Join(a, b, c)
	seek(m, a, c.Addr(), discovery.RetryStep)
	pt.Equal(t, "the source's path", a.Routes.ToNode(c.ID).Active.SameNodes(pt.Path("a", "b", "c")), true)
	pt.Equal(t, "the relay's next hop", b.Routes.ToNode(c.ID).Active.Via.ID, c.ID)
	pt.Equal(t, "the target's candidates back", len(c.Routes.ToNode(a.ID).Paths), 1)
	pt.Equal(t, "the target's route back", c.Routes.ToNode(a.ID).Active, nil)
}

func TestTargetAnswersKCopiesAndThenOnlyABetterOne(t *testing.T) {
	m := pt.NewMesh(t)
	target, b := m.Node("target", pt.Discovery), m.Node("b", pt.Link)
	m.Join(target, b)
	s := pt.Key("origin").State(wire.Statement{Seq: 1, Ask: &wire.Ask{Node: target.ID}})
	for i := range pt.Paths + 2 {
		b.Tell(target, &wire.Request{Origin: s, Path: pt.Path("origin", strconv.Itoa(i), "b")})
	}
	pt.Equal(t, "replies to equal copies", len(pt.Received[*wire.Reply](b)), pt.Paths)
	b.Tell(target, &wire.Request{Origin: s, Path: pt.Path("origin", "b")})
	pt.Equal(t, "replies with a shorter copy", len(pt.Received[*wire.Reply](b)), pt.Paths+1)
	pt.Equal(t, "requests passed on", len(pt.Received[*wire.Request](b)), 0)
}

func TestRelayAnswersFromItsTableUnlessTheRequestIsDirect(t *testing.T) {
	for _, direct := range []bool{false, true} {
		m := pt.NewMesh(t)
		a, b, c := m.Node("a", pt.Discovery), m.Node("b", pt.Discovery), m.Node("c", pt.Discovery)
		m.Join(a, b, c)
		seek(m, b, c.Addr(), discovery.RetryStep)
		c.Messages = nil

		a.Floods.Originate(&wire.Ask{Node: c.ID, Direct: direct}, 0)
		m.Run(discovery.RetryStep)
		pt.Equal(t, "the request reached the target", len(pt.Received[*wire.Request](c)) > 0, direct)
		pt.Equal(t, "next hop", a.Routes.ToNode(c.ID).Active.Via.ID, b.ID)
	}
}

func TestChallengedOwnerKeepsItsAddressOnlyIfItAnswers(t *testing.T) {
	for answers, want := range map[bool]string{true: "owner", false: "rival"} {
		m := pt.NewMesh(t)
		a, owner := m.Node("a", pt.Discovery), m.Node("owner", pt.Discovery)
		m.Join(a, owner)
		a.Peers.Learn(a.LinkTo(owner), owner.Self.Statement())
		a.Peers.Learn(a.LinkTo(owner), pt.Statement("rival", 1, owner.Addr()))
		m.Run(time.Second)

		m.SetAudible(owner, a, answers)
		a.Seeker.Challenge(a.Peers.Lookup(owner.Addr()))
		m.Run(3 * time.Second)
		pt.Equal(t, "holder", a.Peers.Holder(owner.Addr()).ID, pt.ID(want))
	}
}
