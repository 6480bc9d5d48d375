package guarantee

import (
	"testing"
	"time"

	"meshd/internal/sim"
	"meshd/internal/sim/byzantine"
	"meshd/internal/wire/ip"
)

// In the ring, the short way is over nodes 2 and 3, and the long way is honest.
var (
	short = []int{source, 2, 3, destination}
	long  = []int{source, 4, 5, 6, destination}
	ring  = along(short, long)
)

// A named attack has this long to be shaken off, and is then watched until the end.
const (
	grace = 10 * time.Second
	end   = 25 * time.Second
)

// The attack begins when the traffic has settled on the short way.
const onset = 2 * time.Second

// pageLimit allows for the SYNs at 0, 1 and 3 s.
const pageLimit = 3500 * time.Millisecond

var trickle = sim.FlowOptions{Port: 5001, Rate: 5, Size: 100}

func onEach(t *testing.T, media []medium, test func(*testing.T, sim.Air)) {
	for _, m := range media {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			test(t, m.Air)
		})
	}
}

// onEachDetour runs a test on meshes whose shortest path is over nodes 2 and 3. In all but the
// ring, the way round node 2 needs node 3 too, so that blaming the wrong node leads nowhere.
func onEachDetour(t *testing.T, test func(*testing.T, sim.Air, [][2]int)) {
	for name, links := range map[string][][2]int{
		"ring":   ring,
		"fork":   along([]int{source, 2, 3, 6, destination}, []int{source, 4, 5, 3, 7, destination}, []int{3, 8, destination}),
		"bypass": along([]int{source, 7, 2, 3, 8, destination}, []int{7, 4, 5, 6, 3}),
	} {
		t.Run(name, func(t *testing.T) {
			onEach(t, media, func(t *testing.T, air sim.Air) { test(t, air, links) })
		})
	}
}

// wired leaves out the radios, which are too slow for a fast flow.
var wired = media[:2]

// attack checks that the conversations that start begins survive a plan, and that no honest node is convicted.
func attack(t *testing.T, air sim.Air, links [][2]int, attacker int, plan byzantine.Plan, start func(*mesh)) {
	m := newMesh(t, 1, air, links, attacker)
	plan.Start = onset
	m.relays[attacker].Corrupt(plan)
	start(m)
	m.wantDelivery(onset+grace, end, m.conversations...)
	m.wantNoHonestConvict()
	if m.relays[attacker].Harmed == 0 {
		t.Error("the attacker was never given a packet to harm, so the test shows nothing")
	}
}

func pickyRelay(t *testing.T, victims byzantine.Victims) {
	beside := func(flow sim.FlowOptions) func(*testing.T, sim.Air) {
		return func(t *testing.T, air sim.Air) {
			attack(t, air, ring, 2, byzantine.Plan{Data: byzantine.Drop, Victims: victims}, func(m *mesh) {
				m.udp(source, destination, flow)
				m.Run(5 * onset)
				// One connection alone, so that its retransmissions are all the evidence there is.
				if page := m.Connect(source, destination, sim.ConnectionOptions{Page: pageSize}); !m.RunUntil(pageLimit, page.Done) {
					t.Errorf("the page has not loaded after %v and %d segments", pageLimit, len(page.Up.Datagrams))
				}
			})
		}
	}
	t.Run("slow-udp", func(t *testing.T) { onEach(t, media, beside(trickle)) })
	t.Run("fast-udp", func(t *testing.T) { onEach(t, wired, beside(sim.FlowOptions{Port: 5001, Rate: 2000, Size: 20})) })
}

func TestARelayThatDropsOnlyTCPIsLeft(t *testing.T) {
	pickyRelay(t, byzantine.Victims{Protocol: ip.TCP})
}

func TestARelayThatDropsOnlySYNsIsLeft(t *testing.T) { pickyRelay(t, byzantine.Victims{SYN: true}) }

func TestARelayThatDropsOnlyOnePortIsLeft(t *testing.T) { pickyRelay(t, byzantine.Victims{Port: 80}) }

func steadyFlow(m *mesh) {
	m.udp(source, destination, sim.FlowOptions{Port: 5001, Rate: 50, Size: 100})
}

func TestABusyDestinationDoesNotHideADropper(t *testing.T) {
	const others, firstOther = 8, 7
	links := along(short, long)
	for i := range others {
		links = append(links, [2]int{firstOther + i, destination})
	}
	onEach(t, wired, func(t *testing.T, air sim.Air) {
		attack(t, air, links, 3, byzantine.Plan{Data: byzantine.Drop}, func(m *mesh) {
			for i := range others {
				m.Flow(firstOther+i, destination, sim.FlowOptions{Rate: 700, Size: 20})
			}
			steadyFlow(m)
		})
	})
}

func TestPacketsThatOverstateTheirLengthDoNotHideADropper(t *testing.T) {
	onEach(t, media, func(t *testing.T, air sim.Air) {
		attack(t, air, ring, 3, byzantine.Plan{Data: byzantine.Drop, Runts: true}, steadyFlow)
	})
}

func TestForwardingWithATTLOfOneConvictsNoHonestRelay(t *testing.T) {
	onEachDetour(t, func(t *testing.T, air sim.Air, links [][2]int) {
		attack(t, air, links, 2, byzantine.Plan{Data: byzantine.TTL1}, steadyFlow)
	})
}

func TestRewritingAWrappedFrameConvictsNoHonestRelay(t *testing.T) {
	for _, harm := range []byzantine.Harm{byzantine.Reroute, byzantine.Reorigin} {
		t.Run(string(harm), func(t *testing.T) {
			onEachDetour(t, func(t *testing.T, air sim.Air, links [][2]int) {
				attack(t, air, links, 2, byzantine.Plan{Data: harm}, func(m *mesh) {
					m.udp(source, destination, sim.FlowOptions{Port: 5001, Rate: 50, Size: 100, To: m.announce(destination)})
				})
			})
		})
	}
}

func TestADropperThatPleadsALossyLinkIsLeft(t *testing.T) {
	plan := byzantine.Plan{Data: byzantine.Drop, Victims: byzantine.Victims{Share: 0.3}, Testimony: byzantine.LossyLink, Paths: byzantine.Clean}
	onEachDetour(t, func(t *testing.T, air sim.Air, links [][2]int) {
		m := newMesh(t, 1, air, links, 2)
		m.relays[2].Corrupt(plan)
		steadyFlow(m)
		m.wantDelivery(grace, time.Minute, m.conversations...)
		m.wantNoHonestConvict()
	})
}
