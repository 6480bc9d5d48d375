package statuspage_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/proto"
	"meshd/internal/sim"
	"meshd/internal/statuspage"
	"meshd/internal/wire"
)

func TestMain(m *testing.M) { need.Main(m) }

const (
	places   = `all("#graph .node").map(e => e.dataset.id + e.getAttribute("transform")).sort()`
	settled  = `all("#graph .node").every(e => !e.getAttribute("transform").includes("."))`
	inUse    = `text("#routes .active span:first-child")`
	noOutage = `all("#outage")[0].hidden`
)

func TestThePageSeesARelayTurnBad(t *testing.T) {
	need.Program(t, "chromium")
	l := labtest.New(t, lab.Config{Links: lab.Ring(3, 4)})
	for i, name := range []string{"library", "mill", "bridge", "clinic", "school", "tower", "farm"} {
		_, err := l.Node(i).StartDaemon(lab.DaemonOptions{Binary: labtest.Meshd(t), Numbered: true, Set: []string{"name=" + name}})
		labtest.Must(t, err)
	}
	for _, node := range l.Nodes() {
		labtest.Must(t, node.Daemon.AwaitReady(t.Context()))
	}
	source, target := l.Node(0), l.Node(3)
	b := openBrowser(t, source.Host, "http://127.0.0.1:9477/")
	_, err := source.Flow(target, target.Numbered(), lab.FlowOptions{})
	labtest.Must(t, err)
	b.await("the short path", inUse+`.includes("mill → bridge → clinic") && text("#neighbours").includes("watched data") && `+settled)
	b.want(`all("#neighbours .malicious, #graph .node.malicious").length`, "0")

	labtest.Must(t, l.Node(1).Misbehave(lab.Conduct{Drop: 1}))
	b.await("the verdict", `text("#neighbours .malicious h3") == "mill" && text("#graph .node.malicious title") == "mill · malicious"`)
	b.await("the long path", inUse+`.includes("school → tower → farm → clinic") && `+settled)
	b.want(`/Forwarded \d+ of \d+ watched data/.test(text("#neighbours .malicious"))`, "true")
	b.want(`text("#graph line.used").includes("tower")`, "true")
	b.want(`text("#events .warn").includes("mill")`, "true")
	b.want(`text("#balances")`, "This node has no bank.")
	b.wantReadable("ring")

	labtest.Must(t, source.Daemon.Stop())
	b.await("the outage", `!`+noOutage+` && text("#outage").includes("out of reach")`)
	labtest.Must(t, source.Daemon.Restart(t.Context()))
	b.await("the daemon's return", noOutage)
}

// serve shows the snapshots that come down a channel, each until the next.
func serve(t *testing.T, first control.Snapshot) (*browser, chan<- control.Snapshot) {
	need.Program(t, "chromium")
	host := labtest.New(t, lab.Config{Links: lab.Line(2)}).Node(0).Host
	next, current := make(chan control.Snapshot, 1), first
	server := &httptest.Server{Config: &http.Server{Handler: statuspage.Handler(func(_ context.Context, q control.Query) (control.Snapshot, error) {
		if q.Ledger {
			return first, nil
		}
		select {
		case current = <-next:
		default:
		}
		return current, nil
	})}}
	labtest.Must(t, host.Do(func() (err error) {
		server.Listener, err = net.Listen("tcp", "127.0.0.1:0")
		return err
	}))
	server.Start()
	t.Cleanup(server.Close)
	return openBrowser(t, host, server.URL), next
}

func describe(h *sim.Host) (s control.Snapshot) {
	h.Do(func(now time.Time) {
		s = control.Describe(now, h.Node)
		s.Topology, s.Nodes = control.DescribeTopology(now, h.Node), control.DescribeNodes(now, h.Node)
	})
	s.Events, s.History = []control.Event{}, []control.History{}
	s.Ledger = &control.Ledger{Accounts: []control.Account{}, Unsettled: []control.Amount{}}
	return s
}

// town is 87 scattered nodes, to each of which node 0 has sent a packet.
func town() *sim.World {
	w := sim.New(87, sim.Config{Seed: 3, Settings: func(node int, s *proto.Settings) { s.Name = wire.Name(fmt.Sprint("roof-", node)) }})
	w.Scatter(sim.Field{Side: 1000, Range: 190})
	w.Run(2 * time.Second)
	for to := 1; to < len(w.Hosts); to++ {
		w.Flow(0, to, sim.FlowOptions{Count: 1})
		w.Run(100 * time.Millisecond)
	}
	return w
}

func TestALargeMeshIsReadableAndKeepsStill(t *testing.T) {
	need.Program(t, "chromium")
	w := town()
	s := describe(w.Hosts[0])
	if len(s.Topology.Nodes) != len(w.Hosts) {
		t.Fatalf("node 0 knows of %d nodes", len(s.Topology.Nodes))
	}
	b, next := serve(t, s)
	b.want(`all("#graph .node").length`, "87")
	before := b.value(places)

	const markup = `<img src=x onerror=faults.push(1)>`
	s = describe(w.Hosts[0])
	last := s.Topology.Links[len(s.Topology.Links)-1]
	s.Status.BlamedLinks = []control.BlamedLink{{From: last.From, To: last.To, Delivery: 0.2}}
	s.Topology.Links = s.Topology.Links[2:]
	s.Topology.Nodes[40].Verdict = "malicious"
	s.Topology.Nodes[40].Name = markup
	s.Events = []control.Event{{Time: time.Now(), Level: "warn", Message: markup, Details: []control.Detail{{Key: "name", Value: markup}}}}
	next <- s
	b.await("the blame", `all("#graph line.blamed").length == 1 && `+settled)
	b.want(places, before)
	b.want(`text("#events .toned") + all("img").length`, markup+"0")
	b.want(`text("#graph text.malicious")`, markup[:17]+"…")
	b.wantReadable("town")
	b.want(`all("#graph text").length > 60`, "true")

	b.value(`all("#zoom")[0].click()`)
	b.want(`all("#graph text").length > 80`, "true")

	chosen := s.Routes[len(s.Routes)/2]
	b.value(fmt.Sprintf(`all('[data-id="%s"] .dot')[0].dispatchEvent(new MouseEvent("click", {bubbles: true}))`, chosen.Node))
	b.want(`all("#graph line.used:not(.blamed)").length`, fmt.Sprint(chosen.Paths[0].Hops))
	b.want(fmt.Sprintf(`text("#selection").includes(%q)`, chosen.Destination), "true")
}

func TestAClientSeesItsGatewayAndNoAlarm(t *testing.T) {
	need.Program(t, "chromium")
	everywhere := []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}
	w := sim.New(3, sim.Config{Settings: func(node int, s *proto.Settings) {
		s.Name, s.Accept = []wire.Name{"school", "mill", "tower"}[node], everywhere
		if node == 2 {
			s.Announce = everywhere
		}
	}})
	w.Link(0, 1, 2)
	w.Hosts[2].Do(func(now time.Time) { w.Hosts[2].Node.SetUplink(now, proto.Uplink{IPv4: true}) })
	w.Run(15 * time.Second)
	s := describe(w.Hosts[0])
	s.Status.SetUplinks([]control.Uplink{{Family: "IPv4", Reason: "there is no IPv4 default route", Unneeded: true}})
	s.Status.Radios = []control.Radio{{Interface: "wlan0", Mode: "ad-hoc", Channel: 1, Cell: wire.MAC{2}, OtherCells: []wire.MAC{}, RFKill: "unblocked"}}
	s.Neighbors[0].Performance, s.Neighbors[0].SpeedMeasured = control.Performance{Speed: 2.5e6, DelaySeconds: 0.6}, true
	b, next := serve(t, s)
	b.want(`text("#neighbours").includes("speed 2.5 Mbit/s (measured) · back unknown · delay 600 ms")`, "true")
	b.want(`text("#gateways")`, "IPv4 gateway: tower")
	b.want(`all("#nodes h3").length == 3 && text("#nodes").includes("announces 0.0.0.0/0")`, "true")
	b.want(`text("#radios")`, "wlan0: ad-hoc, channel 1, cell 02:00:00:00:00:00, rfkill unblocked, power saving off")
	b.want(`text("#graph .node.gateway:has(.frame) title")`, "tower · trustworthy · this node's IPv4 gateway")
	b.want(`text("#warnings")`, "")
	b.wantReadable("client")

	w.Run(11 * time.Minute) // the links beyond the neighbour leave the map
	s = describe(w.Hosts[0])
	s.Status.SetUplinks([]control.Uplink{{Family: "IPv4", Reason: "eth0 has no carrier"}})
	s.Status.Warnings = []string{"the tap on wlan0 does not work"}
	next <- s
	b.await("the warnings", `text("#warnings p") == "the tap on wlan0 does not work|The IPv4 uplink does not work: eth0 has no carrier"`)
	b.await("the map to settle", settled)
	b.want(`all("#graph .node.gateway").length`, "1")
	b.wantReadable("idle-client")
}
