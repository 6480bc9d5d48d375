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

var trickle = sim.FlowOptions{Port: 5001, Rate: 5, Size: 100}

func onEach(t *testing.T, media []medium, test func(*testing.T, sim.Air)) {
	for _, m := range media {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			test(t, m.Air)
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
				m.browse(source, destination, 80, time.Second)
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
	onEach(t, media, func(t *testing.T, air sim.Air) {
		attack(t, air, ring, 2, byzantine.Plan{Data: byzantine.TTL1}, steadyFlow)
	})
}

func TestRewritingAWrappedFrameConvictsNoHonestRelay(t *testing.T) {
	for _, harm := range []byzantine.Harm{byzantine.Reroute, byzantine.Reorigin} {
		t.Run(string(harm), func(t *testing.T) {
			onEach(t, media, func(t *testing.T, air sim.Air) {
				attack(t, air, ring, 2, byzantine.Plan{Data: harm}, func(m *mesh) {
					m.udp(source, destination, sim.FlowOptions{Port: 5001, Rate: 50, Size: 100, To: m.announce(destination)})
				})
			})
		})
	}
}

func TestADropperThatPleadsALossyLinkIsLeft(t *testing.T) {
	plan := byzantine.Plan{Data: byzantine.Drop, Victims: byzantine.Victims{Share: 0.3}, Testimony: byzantine.LossyLink, Paths: byzantine.Clean}
	onEach(t, media, func(t *testing.T, air sim.Air) {
		m := newMesh(t, 1, air, ring, 3)
		m.relays[3].Corrupt(plan)
		steadyFlow(m)
		m.wantDelivery(grace, time.Minute, m.conversations...)
		m.wantNoHonestConvict()
	})
}
