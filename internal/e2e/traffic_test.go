package e2e

import (
	"net/netip"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

func TestOrdinaryTrafficCrossesFourHopsWithNoConfiguration(t *testing.T) {
	t.Parallel()
	for family, headers := range map[string]int{"IPv4": 28, "IPv6": 48} {
		t.Run(family, func(t *testing.T) {
			t.Parallel()
			l := labtest.Mesh(t, lab.Config{Links: lab.Line(5)})
			awaitLinks(t, l, lab.Line(5))
			from, sink := l.Node(0), l.Node(4)
			to := map[string]netip.Addr{"IPv4": sink.IPv4(), "IPv6": sink.IPv6()}[family]
			if got := ping(t, from.Host, to, lab.PingOptions{Timeout: patience}); got != lab.Replied {
				t.Fatalf("the very first packet: %s", got)
			}
			if got := ping(t, from.Host, to, lab.PingOptions{Size: 1500 - headers, DontFragment: true, Timeout: patience}); got != lab.Replied {
				t.Errorf("a packet of 1500 bytes: %s", got)
			}
			if got := ping(t, from.Host, to, lab.PingOptions{Size: 4000, Timeout: patience}); got != lab.Replied {
				t.Errorf("a packet in fragments: %s", got)
			}
			_, err := from.Transfer(t.Context(), sink, to, lab.TransferOptions{Bytes: 4 << 20})
			must(t, err)
		})
	}
}

func TestAnAddressThatNobodyHasIsUnreachable(t *testing.T) {
	t.Parallel()
	for _, nobody := range []string{"10.77.9.9", "fd6d:6573:6864::99"} {
		t.Run(nobody, func(t *testing.T) {
			t.Parallel()
			node := mesh(t, lab.Config{Links: lab.Line(2)}).Node(0)
			if got := ping(t, node.Host, netip.MustParseAddr(nobody), lab.PingOptions{Timeout: patience}); got != lab.Unreachable {
				t.Errorf("got %s", got)
			}
			if failures := metric(t, node, "meshd_route_discovery_failures_total"); failures != 1 {
				t.Errorf("%v failed discoveries were counted", failures)
			}
		})
	}
}

func TestACutLinkIsLeft(t *testing.T) {
	t.Parallel()
	l, flow := ring(t, lab.Config{})
	wantRecovery(t, flow, 2*time.Second, func() error { return l.Cut(1, 2) })
	if metric(t, l.Node(1), "meshd_link_failures_total") == 0 {
		t.Error("no link failure was counted")
	}
	wantNoConviction(t, l)
}

func TestANodeRelaysBetweenTwoRadios(t *testing.T) {
	t.Parallel()
	l := labtest.New(t, lab.Config{Links: lab.Path(0, 1)})
	_, err := l.AddMedium(lab.Config{Links: lab.Path(1, 2, 3)})
	must(t, err)
	startRest(t, l)
	steadyFlow(t, l.Node(3).Host, l.Node(0), l.Node(0).IPv6())
	must(t, steadyFlow(t, l.Node(0).Host, l.Node(3), l.Node(3).IPv4()).AwaitSteady(t.Context(), 2*calm, patience))
	if near, far := opinion(t, l.Node(1), l.Node(0)), opinion(t, l.Node(1), l.Node(2)); near.Interface != "radio0" || far.Interface != "radio1" {
		t.Errorf("the relay has its neighbours on %q and %q", near.Interface, far.Interface)
	}
	// Its forwards are on the other radio, where they cannot be overheard.
	wantNoConviction(t, l)
}

func TestALossyOnlyPathIsKept(t *testing.T) {
	t.Parallel()
	l := mesh(t, lab.Config{Links: lab.Line(4)})
	flow := steadyFlow(t, l.Node(0).Host, l.Node(3), l.Node(3).Numbered())
	must(t, l.SetLoss(1, 2, 0.3))
	share, err := flow.Watch(t.Context(), 6*time.Second)
	must(t, err)
	if share < 0.55 {
		t.Errorf("%.0f%% arrived over a link that carries 70%%", 100*share)
	}
	wantNoConviction(t, l)
}

func TestALinkThatLosesLargeFramesStillCarriesTCP(t *testing.T) {
	t.Parallel()
	const limit = 1400
	l := labtest.New(t, lab.Config{Links: lab.Line(4)})
	must(t, l.LimitSize(1, 2, limit))
	startRest(t, l)
	for _, to := range []netip.Addr{l.Node(3).IPv4(), l.Node(3).IPv6()} {
		awaitPing(t, l.Node(0).Host, to)
		_, err := l.Node(0).Transfer(t.Context(), l.Node(3), to, lab.TransferOptions{Bytes: 1 << 20})
		must(t, err)
	}
	if mtu := opinion(t, l.Node(1), l.Node(2)).MTU; mtu > limit || mtu < 1280 {
		t.Errorf("the link's MTU is %d", mtu)
	}
	wantNoConviction(t, l)
}
