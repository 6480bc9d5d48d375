package trial

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	"meshd/internal/lab/need"
	"meshd/internal/sim"
	"meshd/internal/sim/ns3"
)

func TestNS3(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	program, err := ns3.Build(t.Context(), func() {})
	if errors.Is(err, ns3.ErrMissing) {
		need.Skip(t, err.Error())
	}
	if again, _ := ns3.Build(t.Context(), func() { t.Error("it was compiled twice") }); err != nil || again != program {
		t.Fatal(program, again, err)
	}
	run := func(t *testing.T, links string, set ...string) Result {
		return outcome(t, Trial{Setup: setup(t, links, append(set, "radio.model=ns3")...), Seed: 1, Program: program})
	}
	chain := []string{"traffic.flows=[['a','d']]", "traffic.start=15s", "duration=24s"}
	for _, protocol := range []string{"meshd", "aodv", "olsr"} {
		t.Run(protocol+" crosses a chain", func(t *testing.T) {
			r := run(t, "ab bc cd", append(chain, "protocol="+protocol)...)
			wantFigures(t, r, map[string]float64{Delivery: 1, meanHops: 3})
			// At 2 Mbit/s, three hops take 7.5 ms on the air alone.
			if ms := r.Figures[medianLatency]; ms < 7.5 || ms > 12 || r.Figures[controlFrames] == 0 || r.Figures[energy] == 0 {
				t.Errorf("got %v", r.Figures)
			}
		})
		for kind, loss := range map[string]sim.Loss{"black": sim.Dropped, "modify": sim.Altered} {
			t.Run(protocol+" meets "+kind, func(t *testing.T) {
				r := run(t, "ab bc cd", append(chain, "protocol="+protocol, "attackers.nodes=['b']", "attackers."+kind+"=1")...)
				wantCounts(t, r, Losses, map[string]float64{string(loss): 20})
			})
		}
	}
	t.Run("only a radio that overhears sees a packet altered", func(t *testing.T) {
		for overhear, want := range map[string]bool{"true": true, "false": false} {
			r := run(t, "ab bc cd", append(chain, "attackers.nodes=['b']", "attackers.modify=1", "radio.overhear="+overhear)...)
			if seen := r.Breakdowns[CoreEvents]["altered_packets"]; seen > 0 != want {
				t.Errorf("overhear %s: %v seen", overhear, seen)
			}
		}
	})
	t.Run("a saturated link overflows", func(t *testing.T) {
		r := run(t, "ab", "traffic.flows=[['a','b']]", "traffic.rate=1000", "traffic.count=2000")
		if r.Breakdowns[Losses][string(sim.Overflowed)] < 500 {
			t.Errorf("lost %v", r.Breakdowns[Losses])
		}
	})
	t.Run("a run is a function of its seed", func(t *testing.T) {
		if first, second := run(t, "", smallField...), run(t, "", smallField...); !reflect.DeepEqual(first, second) || first.Figures[retries] == 0 {
			t.Errorf("first %v\nthen %v", first, second)
		}
	})
}

func TestAMissingCompilerIsExplained(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	t.Setenv("PATH", "")
	if _, err := ns3.Build(t.Context(), func() {}); !errors.Is(err, ns3.ErrMissing) || !strings.Contains(err.Error(), "g++ is not installed") {
		t.Errorf("got %v", err)
	}
}

func TestARadioThatDiesIsAnError(t *testing.T) {
	_, err := Trial{Setup: setup(t, "ab", "radio.model=ns3"), Program: need.Program(t, "false")}.Run(t.Context())
	if err == nil || !strings.Contains(err.Error(), "the ns-3 radio stopped") {
		t.Errorf("got %v", err)
	}
}
