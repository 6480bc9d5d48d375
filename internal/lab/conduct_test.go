package lab_test

import (
	"errors"
	"net/netip"
	"testing"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/lab/netns"
	"meshd/internal/wire"
)

func wrapped(to wire.MAC, origin wire.NodeID) wire.Envelope {
	path := wire.Path{From: origin, Hops: []wire.Hop{{}}}
	return wire.Envelope{To: to, Type: wire.EtherMesh, Payload: append(wire.AppendData(nil, &wire.Data{Origin: origin}, &path), make([]byte, wire.SealSize)...)}
}

func TestBlackHoleDropsOnlyWhatItRelays(t *testing.T) {
	eachFamily(t, func(t *testing.T, address func(*lab.Node) netip.Addr) {
		l := routed(t, lab.Config{Links: lab.Line(3)})
		source, relay, sink := l.Node(0), l.Node(1), l.Node(2)
		must(t, relay.Misbehave(lab.Conduct{Drop: 1}))
		ping(t, source.Host, address(sink), lab.PingOptions{Size: 1}, lab.TimedOut)
		ping(t, source.Host, address(sink), lab.PingOptions{Size: 1400}, lab.TimedOut)
		if got := sent(t, relay); got.Dropped.Frames != 2 || got.Data.Frames != 0 {
			t.Errorf("the relay sent %+v, want two frames dropped and no data", got)
		}
		ping(t, source.Host, address(relay), lab.PingOptions{}, lab.Replied)
		must(t, relay.Behave())
		ping(t, source.Host, address(sink), lab.PingOptions{}, lab.Replied)
	})
}

func TestGreyHoleDropsWrappedDataButNoControl(t *testing.T) {
	l := labtest.New(t, lab.Config{Links: lab.Line(2)})
	relay, next := l.Node(0), l.Node(1)
	must(t, relay.Misbehave(lab.Conduct{Drop: 0.7}))
	expectShare(t, "data", relay, next, wrapped(next.MAC(), wire.NodeID{1}), 0.3)
	expectShare(t, "control", relay, next, frame(next.MAC(), wire.KindUnicast), 1)
}

func TestOneVictim(t *testing.T) {
	eachFamily(t, func(t *testing.T, address func(*lab.Node) netip.Addr) {
		l := routed(t, lab.Config{Links: append(lab.Line(3), lab.Path(3, 1)...)})
		victim, relay, sink, bystander := l.Node(0), l.Node(1), l.Node(2), l.Node(3)
		must(t, relay.Misbehave(lab.Conduct{Drop: 1, Victim: address(victim), VictimID: wire.NodeID{1}}))
		ping(t, victim.Host, address(sink), lab.PingOptions{}, lab.TimedOut)
		ping(t, bystander.Host, address(sink), lab.PingOptions{}, lab.Replied)
		expectShare(t, "the victim's", relay, sink, wrapped(sink.MAC(), wire.NodeID{1}), 0)
		expectShare(t, "another's", relay, sink, wrapped(sink.MAC(), wire.NodeID{2}), 1)
	})
}

func TestAlteredPacketsPassTheirChecksums(t *testing.T) {
	eachFamily(t, func(t *testing.T, address func(*lab.Node) netip.Addr) {
		for _, offloads := range []bool{false, true} {
			l := routed(t, lab.Config{Links: lab.Line(3), Offloads: offloads})
			source, relay, sink := l.Node(0), l.Node(1), l.Node(2)
			err := relay.Misbehave(lab.Conduct{Alter: true})
			if errors.Is(err, netns.ErrForbidden) {
				must(t, l.Cut(1, 2)) // the refusal must leave the medium working
				ping(t, source.Host, address(sink), lab.PingOptions{}, lab.TimedOut)
				need.Skip(t, err.Error())
			}
			must(t, err)
			ping(t, source.Host, address(relay), lab.PingOptions{}, lab.Replied)
			ping(t, source.Host, address(sink), lab.PingOptions{}, lab.Garbled)

			flow, err := source.Flow(sink, address(sink), lab.FlowOptions{Rate: 1000, Count: 5})
			must(t, err)
			labtest.Await(t, patience, "five altered datagrams", func() bool { return flow.Altered() == 5 })

			_, err = source.Transfer(t.Context(), sink, address(sink), lab.TransferOptions{Bytes: 100_000})
			if !errors.Is(err, lab.ErrAltered) {
				t.Errorf("the transfer ended with %v, want ErrAltered", err)
			}
		}
	})
}
