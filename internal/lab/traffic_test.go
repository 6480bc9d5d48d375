package lab_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/wire"
)

func TestFlowRecordsAnOutage(t *testing.T) {
	eachFamily(t, func(t *testing.T, address func(*lab.Node) netip.Addr) {
		l := routed(t, lab.Config{Links: lab.Line(5)})
		flow, err := l.Node(0).Flow(l.Node(4), address(l.Node(4)), lab.FlowOptions{Rate: 200, Size: 3001})
		must(t, err)
		if share, err := flow.Watch(t.Context(), 300*time.Millisecond); share != 1 {
			t.Errorf("delivered %v (%v) at first, want all", share, err)
		}

		must(t, l.Cut(2, 3))
		cut, before := time.Now(), len(flow.Datagrams())
		labtest.Await(t, patience, "ten more datagrams", func() bool { return len(flow.Datagrams()) > before+10 })
		lastLost := flow.Datagrams()[before+10].Sent
		must(t, l.Reconnect(2, 3))

		outage, err := flow.AwaitDelivery(t.Context(), cut, patience)
		must(t, err)
		if share := flow.Delivered(cut, lastLost); share != 0 || outage < lastLost.Sub(cut) {
			t.Errorf("a cut of %v delivered %v, and made an outage of %v", lastLost.Sub(cut), share, outage)
		}
		if flow.Duplicates() != 0 || flow.Altered() != 0 {
			t.Errorf("%d duplicates and %d altered, want none", flow.Duplicates(), flow.Altered())
		}
	})
}

func TestFlowHasItsLabelAndSeesDuplicates(t *testing.T) {
	l := routed(t, lab.Config{Links: lab.Line(2)})
	a, b := l.Node(0), l.Node(1)
	c := capture(t, b)
	flow, err := a.Flow(b, b.IPv4(), lab.FlowOptions{Count: 1, Size: 8, Label: lab.Label{Port: 5060, DSCP: 46}})
	must(t, err)
	labtest.Await(t, patience, "the datagram", func() bool { return len(c.Frames(wire.EtherIPv4)) > 0 })
	seen := c.Frames(wire.EtherIPv4)[0]
	if p := seen.Payload; seen.From != a.MAC() || len(p) != 36 || p[1]>>2 != 46 || binary.BigEndian.Uint16(p[22:]) != 5060 {
		t.Errorf("captured %x from %v", p, seen.From)
	}
	must(t, a.Radio().Send(seen.Envelope))
	labtest.Await(t, patience, "the duplicate", func() bool { return flow.Duplicates() == 1 })
}

func TestMarkedFlowMeetsPolicyRouting(t *testing.T) {
	l := routed(t, lab.Config{Links: lab.Line(2)})
	rule := netlink.NewRule()
	rule.Mark, rule.Type = 7, 8 // FR_ACT_PROHIBIT
	must(t, l.Node(0).Do(func() error { return netlink.RuleAdd(rule) }))
	flow, err := l.Node(0).Flow(l.Node(1), l.Node(1).IPv4(), lab.FlowOptions{Label: lab.Label{Mark: 7}})
	must(t, err)
	labtest.Await(t, patience, "a refusal", func() bool {
		datagrams := flow.Datagrams()
		return len(datagrams) > 0 && datagrams[0].Refused != nil
	})
}

func TestICMPErrors(t *testing.T) {
	eachFamily(t, func(t *testing.T, address func(*lab.Node) netip.Addr) {
		l := labtest.New(t, lab.Config{Links: lab.Path(0, 1)})
		_, err := l.AddMedium(lab.Config{Links: lab.Path(1, 2), MTU: 1300})
		must(t, err)
		must(t, l.StaticRoutes())
		source, relay, to := l.Node(0).Host, l.Node(1), address(l.Node(2))

		ping(t, source, to, lab.PingOptions{Size: 2000, DontFragment: true}, lab.TooBig)
		if got := ping(t, source, to, lab.PingOptions{Size: 1400, DontFragment: true}, lab.TooBig); got.MTU != 1300 || got.From != address(relay) {
			t.Errorf("got %+v, want an MTU of 1300 from the relay", got)
		}
		ping(t, source, to, lab.PingOptions{Size: 2000}, lab.Replied)
		ping(t, source, to.Next(), lab.PingOptions{}, lab.Unreachable)

		must(t, relay.Radios[1].Unplug())
		flow, err := source.Flow(l.Node(2), to, lab.FlowOptions{Count: 1})
		must(t, err)
		labtest.Await(t, patience, "an ICMP error", func() bool { return len(flow.Errors()) > 0 })
		if got := flow.Errors()[0]; got.Outcome != lab.Unreachable || got.From != address(relay) {
			t.Errorf("got %+v, want unreachable from the relay", got)
		}
	})
}

func TestTransfer(t *testing.T) {
	eachFamily(t, func(t *testing.T, address func(*lab.Node) netip.Addr) {
		l := routed(t, lab.Config{Links: lab.Line(4)})
		source, sink := l.Node(0), l.Node(3)
		got, err := source.Transfer(t.Context(), sink, address(sink), lab.TransferOptions{Bytes: 1_000_003})
		if must(t, err); got.Bytes != 1_000_003 {
			t.Errorf("moved %d bytes, want 1000003", got.Bytes)
		}
		const duration = 100 * time.Millisecond
		got, err = source.Transfer(t.Context(), sink, address(sink), lab.TransferOptions{Duration: duration})
		if must(t, err); got.Elapsed < duration || got.Mbps() <= 0 {
			t.Errorf("a transfer of %v gave %+v", duration, got)
		}
		ctx, cancel := context.WithTimeout(t.Context(), duration)
		defer cancel()
		if _, err := source.Transfer(ctx, sink, address(sink), lab.TransferOptions{Bytes: 1 << 40}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a transfer that ran out of time ended with %v", err)
		}
	})
}

func TestGetStaysInsideTheNode(t *testing.T) {
	l := labtest.New(t, lab.Config{Links: lab.Line(2)})
	var listener net.Listener
	must(t, l.Node(0).Do(func() (err error) {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
		return err
	}))
	mux := http.NewServeMux()
	mux.HandleFunc("/metrics", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "up") })
	server := http.Server{Handler: mux}
	go func() { _ = server.Serve(listener) }()
	defer server.Close()

	url := "http://" + listener.Addr().String()
	if body, err := l.Node(0).Get(t.Context(), url+"/metrics"); string(body) != "up" || err != nil {
		t.Errorf("got %q, %v", body, err)
	}
	if _, err := l.Node(0).Get(t.Context(), url+"/missing"); err == nil {
		t.Error("a 404 is no error")
	}
	if _, err := l.Node(1).Get(t.Context(), url+"/metrics"); err == nil {
		t.Error("one node reached another's loopback")
	}
}
