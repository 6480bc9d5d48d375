package wireshark_test

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/wire"
)

const patience = 30 * time.Second

// air is what every radio of a lab has sent.
type air []*lab.Capture

// byShape sorts the frames by their kind and the types of their records.
func (a air) byShape() map[string][][]byte {
	shapes := map[string][][]byte{}
	for _, capture := range a {
		for _, frame := range capture.Frames(wire.EtherMesh) {
			shape := shapeOf(frame.Payload)
			shapes[shape] = append(shapes[shape], frame.Payload)
		}
	}
	return shapes
}

func shapeOf(payload []byte) string {
	kind, frame, _ := wire.Open(payload)
	shape := fmt.Sprint(kind)
	if kind == wire.KindData {
		data, _ := wire.ParseData(frame)
		c, _ := wire.ParseContent(data.Content)
		_, encrypted := data.Encrypted()
		return fmt.Sprint(shape, data.Pair != 0, encrypted, c.Size()-len(c.Packet))
	}
	if control, err := wire.ParseControl(frame); err == nil && kind != wire.KindGreeting {
		messages, _ := wire.ParseMessages(control.Records)
		shape += fmt.Sprintf("%x", control.Records[:min(1, len(control.Records))]) // padding is no message
		for _, m := range messages {
			shape += fmt.Sprintf(" %T ", m)
		}
	}
	return shape
}

func (a air) await(t *testing.T, messages ...string) {
	t.Helper()
	for _, m := range messages {
		labtest.Await(t, patience, "a "+m, func() bool { return a.has(m) })
	}
}

func (a air) has(message string) bool {
	return strings.Contains(strings.Join(slices.Collect(maps.Keys(a.byShape())), ""), "*wire."+message+" ")
}

// story has real daemons use every strategy, send multicast, meet a black hole, lose a link and stop.
func story(t *testing.T) (heard air) {
	l := labtest.New(t, lab.Config{Links: lab.Ring(3, 4), Deaf: true})
	for _, node := range l.Nodes() {
		capture, err := node.Radio().Capture()
		labtest.Must(t, err)
		heard = append(heard, capture)
	}
	flows := []struct {
		strategy string
		from, to int
	}{{"trusted", 0, 3}, {"reliable", 1, 5}, {"priced", 4, 2}, {"split", 5, 1}}
	options := lab.DaemonOptions{Binary: labtest.Meshd(t), Numbered: true, Config: "cooperation.enforce = true"}
	for _, f := range flows {
		own := options
		own.Set = []string{"strategy=" + f.strategy}
		daemon, err := l.Node(f.from).StartDaemon(own)
		labtest.Must(t, err)
		labtest.Must(t, daemon.AwaitReady(t.Context()))
	}
	labtest.Must(t, l.StartDaemons(t.Context(), options))
	for _, f := range flows {
		flow, err := l.Node(f.from).Flow(l.Node(f.to), l.Node(f.to).Numbered(), lab.FlowOptions{Size: 32})
		labtest.Must(t, err)
		_, err = flow.AwaitDelivery(t.Context(), time.Now(), patience)
		labtest.Must(t, err)
	}
	_, err := l.Node(0).Daemon.Ask(t.Context(), "routes") // fetches the relays' names
	labtest.Must(t, err)
	heard.await(t, "Found", "Signal", "Receipt", "Fetch")

	group := netip.MustParseAddrPort("239.2.3.1:6969")
	var origin *net.UDPConn
	for _, node := range []int{3, 0} {
		origin, err = l.Node(node).JoinGroup(group)
		labtest.Must(t, err)
		defer origin.Close()
	}
	labtest.Await(t, patience, "multicast in one frame and in parts", func() bool {
		for _, size := range []int{32, 1472} {
			_, err := origin.WriteToUDPAddrPort(make([]byte, size), group)
			labtest.Must(t, err)
		}
		return heard.has("Multicast") && heard.has("Part") && heard.has("Interest")
	})

	for _, relay := range []int{2, 6} {
		labtest.Must(t, l.Node(relay).Misbehave(lab.Conduct{Drop: 1}))
	}
	heard.await(t, "Report")
	for _, relay := range []int{2, 6, 4} {
		labtest.Must(t, l.Node(relay).Daemon.Stop())
	}
	heard.await(t, "Goodbye", "Update", "Broken", "SelfState")
	return heard
}

func TestACaptureOfRealDaemonsIsDecoded(t *testing.T) {
	const perShape = 20
	_, golden := goldenFrames(t)
	missing := map[string]bool{"meshd.content=131": true, "meshd.content=13": true, "meshd.content=14": true, "meshd.content=15": true}
	for _, frame := range dissect(t, golden) {
		for _, field := range []string{"meshd.kind", "meshd.message"} {
			for _, value := range frame[field] {
				missing[field+"="+value] = true
			}
		}
	}
	// Only radios send a Manifest and its answer, and the lab has none.
	delete(missing, "meshd.message=6")
	delete(missing, "meshd.message=7")
	var sample [][]byte
	for _, frames := range story(t).byShape() {
		for i := 0; i < len(frames); i += 1 + len(frames)/perShape {
			sample = append(sample, frames[i])
		}
	}
	for i, frame := range dissect(t, sample) {
		if len(frame.complaints()) > 0 {
			t.Errorf("%x has %v: %v", sample[i], frame.complaints(), frame["_ws.expert.message"])
		}
		for field, values := range frame {
			for _, value := range values {
				delete(missing, field+"="+value)
			}
		}
	}
	if len(missing) > 0 {
		t.Errorf("the capture lacks %v", slices.Sorted(maps.Keys(missing)))
	}
}
