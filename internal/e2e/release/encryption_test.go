package release

import (
	"strings"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/wire"
)

func TestAnEncryptedPairTalksAcrossAReleasedRelayAndNotToIt(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		m := newMesh(t, lab.Config{Links: lab.Line(3)})
		capture, err := m.Node(1).Radio().Capture()
		must(t, err)
		m.start(0, today, "encrypt = true")
		m.start(1, released, "")
		m.start(2, today, "")
		m.awaitLinks()
		m.transfer(0, 2)
		m.transfer(2, 0)

		answer, err := m.Node(0).Ping(t.Context(), m.addresses(1)[0], lab.PingOptions{})
		if must(t, err); answer.Outcome != lab.Unreachable {
			t.Errorf("a ping to the released node ends in %q", answer.Outcome)
		}
		if status := string(m.ask(0, "status")); !strings.Contains(status, "cannot decrypt") {
			t.Errorf("the status does not say why: %s", status)
		}
		if out, err := m.Node(0).Daemon.Ask(t.Context(), "trace", m.addresses(1)[0].String()); err == nil {
			t.Errorf("a trace to the released node succeeds:\n%s", out)
		}
		if routes := string(m.ask(0, "routes")); strings.Count(routes, `"active": true`) != strings.Count(routes, `"encrypted": true`) {
			t.Errorf("a route that is not encrypted is in use: %s", routes)
		}
		if n := len(capture.Frames(wire.EtherIPv4)); n > 0 {
			t.Errorf("the relay saw %d plain packets", n)
		}
		for _, frame := range capture.Frames(wire.EtherMesh) {
			if kind, body, _ := wire.Open(frame.Payload); kind == wire.KindData {
				data, _ := wire.ParseData(body)
				if content, _ := wire.ParseContent(data.Content); content.Private() {
					t.Fatalf("the relay can read %x", frame.Payload)
				}
			}
		}

		flow, err := m.Node(1).Flow(m.Node(0), m.addresses(0)[0], lab.FlowOptions{})
		must(t, err)
		m.await("the warning", func() bool { return strings.Contains(string(m.ask(0, "status")), "they are not encrypted") })
		if share := flow.Delivered(time.Time{}, time.Now()); share > 0 {
			t.Errorf("%.2f of the released node's plain packets were taken", share)
		}
	})
}

func TestTrafficGoesOnWhenItsDestinationIsRolledBack(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		m := newMesh(t, lab.Config{Links: lab.Line(3)})
		m.start(0, today, `strategy = "reliable"`)
		m.start(1, today, "")
		m.start(2, today, "")
		flow := m.flow(2, lab.FlowOptions{})
		m.awaitDelivery(flow)
		m.upgrade(2, released)
		m.awaitDelivery(flow)
	})
}
