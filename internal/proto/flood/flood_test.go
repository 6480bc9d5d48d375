package flood_test

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"meshd/internal/proto/output"
	pt "meshd/internal/proto/prototest"
	"meshd/internal/wire"
)

// crossroads is a relay that has requests from left and right, and passes them on to next.
type crossroads struct {
	*pt.Mesh
	relay, left, right, next *pt.Node
}

func newCrossroads(t *testing.T) crossroads {
	m := pt.NewMesh(t)
	c := crossroads{m, m.Node("relay", pt.Flood), m.Node("left", pt.Link), m.Node("right", pt.Link), m.Node("next", pt.Link)}
	m.Join(c.left, c.relay, c.right)
	m.Join(c.relay, c.next)
	return c
}

// request has a neighbour send the relay a request of "origin", which came to it over the named nodes.
func (c crossroads) request(s *wire.Statement, from *pt.Node, over ...string) {
	from.Tell(c.relay, &wire.Request{Origin: s, Path: pt.Path("origin", append(over, from.Name)...)})
	c.Run(200 * time.Millisecond)
}

func (c crossroads) passedOn() []*wire.Request { return pt.Received[*wire.Request](c.next) }

func TestEqualCopyIsNotPassedOn(t *testing.T) {
	c, s := newCrossroads(t), pt.Statement("origin", 1)
	c.request(s, c.left)
	c.request(s, c.right)
	pt.Equal(t, "copies shown to the layer above", len(c.relay.Copies), 2)
	pt.Equal(t, "copies passed on", len(c.passedOn()), 1)
	pt.Equal(t, "signature checks", c.relay.Counted(output.SignatureChecks), 1)
}

func TestShorterCopyIsPassedOnToo(t *testing.T) {
	c, s := newCrossroads(t), pt.Statement("origin", 1)
	c.request(s, c.left, "x", "y")
	c.request(s, c.right)
	pt.Equal(t, "copies passed on", len(c.passedOn()), 2)
	pt.Equal(t, "the second is the short one", c.passedOn()[1].Path.SameNodes(pt.Path("origin", "right", "relay")), true)
}

func TestReplayIsRefusedAfterTheFloodIsForgotten(t *testing.T) {
	c, s := newCrossroads(t), pt.Statement("origin", 1)
	c.request(s, c.left)
	c.Run(6 * time.Second)
	c.relay.Floods.Expire()
	c.request(s, c.right)
	pt.Equal(t, "replays", c.relay.Dropped(output.Replayed), 1)
	pt.Equal(t, "copies passed on", len(c.passedOn()), 1)
}

func TestOriginThatLostItsSequenceNumberIsReported(t *testing.T) {
	c := newCrossroads(t)
	c.request(pt.Statement("origin", 1<<20), c.left)
	c.request(pt.Statement("origin", 1), c.left)
	pt.Equal(t, "reported", slices.Equal(c.relay.Outdated, []wire.NodeID{pt.ID("origin")}), true)
	pt.Equal(t, "copies passed on", len(c.passedOn()), 1)
}

func TestRequestStopsAtItsRadius(t *testing.T) {
	for radius, want := range map[uint8]int{2: 0, 3: 1} {
		c := newCrossroads(t)
		c.request(pt.Key("origin").State(wire.Statement{Seq: 1, Ask: &wire.Ask{Node: pt.ID("far"), Radius: radius}}), c.left)
		pt.Equal(t, "copies passed on from two hops out", len(c.passedOn()), want)
	}
}

func TestEachOriginHasARation(t *testing.T) {
	c := newCrossroads(t)
	for seq := range wire.SeqNo(100) {
		c.relay.Floods.Receive(c.relay.LinkTo(c.left), &wire.Request{Origin: pt.Statement("origin", seq+1), Path: pt.Path("origin", "left")})
	}
	pt.Equal(t, "admitted", len(c.relay.Copies), 80)
	pt.Equal(t, "refused", c.relay.Dropped(output.RateLimited), 20)
}

func TestFreshIdentitiesShareTheRationOfTheirRelay(t *testing.T) {
	c := newCrossroads(t)
	send := func(origin, over string) {
		c.relay.Floods.Receive(c.relay.LinkTo(c.left), &wire.Request{Origin: pt.Statement(origin, 1), Path: pt.Path(origin, over, "left")})
	}
	for i := range 300 {
		send(strconv.Itoa(i), "noisy")
	}
	pt.Equal(t, "admitted through the noisy relay", len(c.relay.Copies), 240)
	send("origin", "quiet")
	pt.Equal(t, "admitted with one through another", len(c.relay.Copies), 241)
}
