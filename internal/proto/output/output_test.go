package output

import (
	"bytes"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"meshd/internal/wire"
)

func TestPayloadsAreCopiesThatLastUntilReset(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var a Actions
		for range 3 {
			sizes := rapid.SliceOfN(rapid.IntRange(0, largestArena+100), 0, 10).Draw(t, "sizes")
			for i, size := range sizes {
				scratch := bytes.Repeat([]byte{byte(1 + i)}, size)
				a.SendCopy(Station{Interface: InterfaceID(i)}, wire.EtherMesh, scratch)
				a.Deliver(scratch)
				clear(scratch)
			}
			if len(a.Frames) != len(sizes) || len(a.Packets) != len(sizes) {
				t.Fatalf("%d frames and %d packets, want %d of each", len(a.Frames), len(a.Packets), len(sizes))
			}
			for i, size := range sizes {
				want, frame := bytes.Repeat([]byte{byte(1 + i)}, size), a.Frames[i]
				if !bytes.Equal(frame.Payload, want) || !bytes.Equal(a.Packets[i], want) || frame.To.Interface != InterfaceID(i) {
					t.Fatalf("payload %d has changed", i)
				}
			}
			a.Reset()
		}
	})
}

func TestOverfilledBufferSparesTheNext(t *testing.T) {
	var a Actions
	first, second := a.Buffer(2), append(a.Buffer(2), "cd"...)
	if first = append(first, "abx"...); string(first) != "abx" || string(second) != "cd" {
		t.Errorf("the buffers hold %q and %q", first, second)
	}
}

func TestSteadyTrafficAllocatesNothing(t *testing.T) {
	var a Actions
	packet := make([]byte, 1500)
	batch := func() {
		for range 64 {
			a.SendCopy(Station{}, wire.EtherMesh, packet)
			a.Deliver(packet)
		}
		a.Reset()
	}
	batch()
	if n := testing.AllocsPerRun(20, batch); n != 0 {
		t.Errorf("%v allocations in a batch", n)
	}
}

func TestResetKeepsOnlyTheCounters(t *testing.T) {
	a := Actions{Routes: []Route{{}}, Claims: []wire.Claim{{}}, Datagrams: []Datagram{{}}, Changed: Sampling | State}
	a.Log(slog.LevelWarn, "something happened", Node("relay", wire.NodeID{1}))
	a.Drop(NoRoute)
	a.Drop(NoRoute)
	a.Count(Floods)
	a.Reset()
	var want Counters
	want.Dropped[NoRoute], want.Events[Floods] = 2, 1
	if len(a.Routes)+len(a.Claims)+len(a.Datagrams)+len(a.Notices) != 0 || a.Changed != 0 || a.Counters != want {
		t.Errorf("left %+v", a)
	}
}

func TestEveryCounterHasANameFitForAMetric(t *testing.T) {
	fit, taken := regexp.MustCompile(`^[a-z]+(_[a-z]+)*$`), map[string]bool{}
	check := func(kind string, number uint8, name string) {
		if !fit.MatchString(name) || taken[kind+name] {
			t.Errorf("%s %d is named %q, which is unfit or taken", kind, number, name)
		}
		taken[kind+name] = true
	}
	for reason := range Reasons {
		check("reason", uint8(reason), reason.String())
	}
	for event := range Events {
		check("event", uint8(event), event.String())
		if !strings.HasSuffix(event.Help(), ".") {
			t.Errorf("the help of %v is no sentence: %q", event, event.Help())
		}
	}
}

func TestUnreadableTellsANewerVersionFromDamage(t *testing.T) {
	for err, want := range map[error]Reason{
		wire.ErrMalformed:                            Malformed,
		wire.ErrUnsupported:                          Unsupported,
		fmt.Errorf("reply: %w", wire.ErrUnsupported): Unsupported,
	} {
		if got := Unreadable(err); got != want {
			t.Errorf("%v counts as %v, want %v", err, got, want)
		}
	}
}
