package proto_test

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/strategy"
	"meshd/internal/sim"
	"meshd/internal/wire"
)

var record = flag.Bool("record", false, "rewrite testdata/frames.txt")

// frameHash runs an eventful, seeded mesh and hashes every frame with its time, and what each node reports.
func frameHash(name strategy.Name, air sim.Air, nodes int, density float64, seed uint64) string {
	lan := netip.MustParsePrefix("192.168.7.0/24")
	w := sim.New(nodes, sim.Config{Seed: seed, Air: air, Stagger: time.Second, Settings: func(node int, s *proto.Settings) {
		s.Default.Strategy, s.Default.Split.Interval, s.Cooperation.Enforce = name, 2, seed%2 == 0
		s.Accept, s.RouteLifetime = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}, 10*time.Second
		switch node {
		case 3:
			s.Announce = []netip.Prefix{lan}
		case 4, 8:
			s.Announce = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}
		case 5:
			s.Addresses = nil
		case 6:
			s.Default = proto.DefaultSettings().Default
			s.Default.Spread = true
		}
	}})
	sum, random := sha256.New(), w.Rand()
	w.Trace = func(_ *sim.Host, f wire.Envelope) {
		fmt.Fprintln(sum, w.Elapsed(), f.From, f.To, f.Type)
		sum.Write(f.Payload)
	}
	for a := range nodes {
		w.SetLoss(a, (a+1)%nodes, 0)
		for b := range a {
			if random.Float64() < density {
				w.SetLoss(a, b, []float64{0, 0, 0.05, 0.3}[random.IntN(4)])
			}
		}
	}
	w.Run(3 * time.Second)
	for _, gateway := range []*sim.Host{w.Hosts[4], w.Hosts[8]} {
		gateway.Do(func(now time.Time) { gateway.Node.SetUplink(now, proto.Uplink{IPv4: true}) })
	}
	for from := range 7 {
		w.Flow(from, (from+nodes/2)%nodes, sim.FlowOptions{Rate: float64(4 + 10*(from%3)), Size: 100 + 1372*(from%2), IPv6: from == 2, Count: 250})
	}
	w.Flow(9, 3, sim.FlowOptions{Rate: 5, Size: 50, To: lan.Addr().Next(), Count: 100})
	w.Flow(0, 3, sim.FlowOptions{Rate: 5, Size: 50, To: netip.MustParseAddr("198.51.100.1"), Count: 100})
	w.Flow(1, 3, sim.FlowOptions{Rate: 1, Size: 50, To: sim.Address(200), Count: 5})
	conducts := []sim.Conduct{{Drop: 1}, {Drop: 0.4, Denies: true}, {Alter: 0.5}, {Drop: 1, Mute: true}}
	for step := range 12 {
		w.Run(2 * time.Second)
		switch h := w.Hosts[random.IntN(nodes)]; step % 4 {
		case 0, 2:
			h.Conduct = conducts[(step/2)%len(conducts)]
		case 1:
			w.Cut(h.Index, (h.Index+1)%nodes)
			h.Do(func(now time.Time) { h.Node.StartTrace(now, sim.Address(0)); h.Node.Acquaint(now) })
			h.Do(func(now time.Time) {
				h.Node.SendDatagram(now, w.Hosts[2].ID(), []byte("hi"))
				h.Node.SetLowBattery(now, step == 5)
			})
		case 3:
			h.Start()
		}
		for _, h := range w.Hosts {
			fmt.Fprintln(sum, h.Counters(), h.Node.Self(h.Now()), h.Node.Neighbors(h.Now()), h.Node.Topology(h.Now()), len(h.Notices), len(h.Claims))
			for _, r := range h.Node.Routes(h.Now()) {
				fmt.Fprintln(sum, r.Destination, r.Class, r.Strategy, r.Wrapped, r.Paths, r.Waiting, r.Weight)
			}
		}
	}
	w.Run(25 * time.Second)
	return fmt.Sprintf("%x", sum.Sum(nil)[:8])
}

func TestFramesAreThoseOfTheRelease(t *testing.T) {
	deafWifi := wifi.Air
	deafWifi.Deaf = true
	var got strings.Builder
	for _, name := range []strategy.Name{"trusted", "reliable", "priced", "split"} {
		for medium, air := range []sim.Air{{}, {Deaf: true}, wifi.Air, deafWifi} {
			for seed, density := range []float64{0.08, 0.4} {
				fmt.Fprintln(&got, name, medium, density, frameHash(name, air, 16, density, uint64(seed+medium)))
			}
		}
	}
	if *record {
		if err := os.WriteFile("testdata/frames.txt", []byte(got.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, _ := os.ReadFile("testdata/frames.txt")
	for _, line := range strings.SplitAfter(got.String(), "\n") {
		if !strings.Contains(string(want), line) {
			t.Errorf("changed: %s", line)
		}
	}
}
