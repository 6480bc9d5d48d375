package release

import (
	"net/netip"
	"testing"
	"time"

	"meshd/internal/lab"
)

func TestMulticastGoesRoundAReleasedNodeAndDoesNotUpsetIt(t *testing.T) {
	forEachRelease(t, func(t *testing.T, released, today version) {
		m := newMesh(t, lab.Config{Links: append(lab.Path(0, 1, 2), lab.Path(0, 3, 2)...)})
		for node, v := range []version{today, released, today, today} {
			m.start(node, v, "")
		}
		m.awaitLinks()
		group := netip.MustParseAddrPort("239.2.3.1:6969")
		origin, err := m.Node(0).JoinGroup(group)
		must(t, err)
		defer origin.Close()
		listener, err := m.Node(2).JoinGroup(group)
		must(t, err)
		defer listener.Close()
		arrived := 0
		m.await("ten datagrams", func() bool {
			_, err := origin.WriteToUDPAddrPort(make([]byte, 1472), group)
			must(t, err)
			must(t, listener.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
			if _, err := listener.Read(make([]byte, 1500)); err == nil {
				arrived++
			}
			return arrived == 10
		})
		for _, reason := range []string{"unsupported", "malformed"} {
			if drops := m.metric(1, `meshd_dropped_packets_total{reason="`+reason+`"}`); drops > 0 {
				t.Errorf("the released node counts %v frames as %s", drops, reason)
			}
		}
	})
}
