package e2e

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

func TestMulticastOfBothFamiliesReachesEachListenerOnce(t *testing.T) {
	t.Parallel()
	l := labtest.New(t, lab.Config{Links: lab.Line(4)})
	start(t, l.Node(1), "encrypt=true")
	startRest(t, l)
	awaitLinks(t, l, lab.Line(4))
	if groups := ask[control.Status](t, l.Node(3), "status").Groups; len(groups) > 0 {
		t.Errorf("an idle node has the groups %v", groups)
	}
	for _, text := range []string{"239.2.3.1:6969", "[ff02::4242]:6969"} {
		group := netip.MustParseAddrPort(text)
		join := func(node int) *net.UDPConn {
			conn, err := l.Node(node).JoinGroup(group)
			must(t, err)
			t.Cleanup(func() { _ = conn.Close() })
			return conn
		}
		origin, listeners := join(0), []*net.UDPConn{join(1), join(3)}
		send := func(payload []byte) {
			_, err := origin.WriteToUDPAddrPort(payload, group)
			must(t, err)
		}
		// receive returns the next datagram other than a probe, or nil; or with probe, any.
		receive := func(conn *net.UDPConn, wait time.Duration, probe bool) []byte {
			must(t, conn.SetReadDeadline(time.Now().Add(wait)))
			for buffer := make([]byte, 1<<16); ; {
				if n, err := conn.Read(buffer); err != nil {
					return nil
				} else if probe || n > 1 {
					return buffer[:n]
				}
			}
		}
		for _, conn := range listeners {
			labtest.Await(t, patience, "the first datagram to "+text, func() bool {
				send([]byte{0})
				return receive(conn, 50*time.Millisecond, true) != nil
			})
		}
		for i, size := range []int{100, 1452, 5000, 100} { // one fills an IPv6 packet, and one is cut into fragments
			payload := bytes.Repeat([]byte{byte(i)}, size)
			send(payload)
			for n, conn := range listeners {
				if got := receive(conn, patience, false); !bytes.Equal(got, payload) {
					t.Fatalf("%s: listener %d gets %d bytes in place of datagram %d", text, n, len(got), i)
				}
			}
		}
		listed := func() bool { return slices.Contains(look(t, l.Node(3)).Status.Groups, group.Addr()) }
		if !listed() {
			t.Errorf("the status does not list %v", group.Addr())
		}
		must(t, listeners[1].Close())
		labtest.Await(t, patience, "the group to be left", func() bool { return !listed() })
	}
	if copies := metric(t, l.Node(0), "meshd_multicast_encrypted_copies_total"); copies < 8 {
		t.Errorf("only %v encrypted copies were sent", copies)
	}
}
