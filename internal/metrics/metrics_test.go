package metrics

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"meshd/internal/control"
	"meshd/internal/proto/strategies"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const neighbor = "07000000000000000000"

// full gives every metric a series. Its one neighbour has two links.
func full(context.Context, control.Query) (control.Snapshot, error) {
	link := control.Neighbor{
		ID: wire.NodeID{7}, MAC: wire.MAC{2, 5: 1}, Interface: "wlan0",
		LinkQuality: 0.5, Trust: 0.25, Verdict: trust.Malicious, Overhearing: true, SignalDBm: -61,
		Name: "attic", Foe: true, Credits: 70, CreditLimit: 500, Factor: 3, PowerMW: 13,
	}
	second := link
	second.MAC, second.LinkQuality = wire.MAC{2, 5: 2}, 1
	link.Performance, link.SpeedMeasured = control.Performance{Speed: 40e6, DelaySeconds: 0.6}, true
	// A node has a route for each of its addresses.
	waiting := control.Route{Class: "telemetry", Strategy: strategies.Reliable, Waiting: 5}
	split := control.Route{Class: "bulk", Strategy: strategies.Split, Split: &control.Split{Disjoint: true}}
	balance := int64(-40)
	return control.Snapshot{
		Status: control.Status{Version: "1.2.3", Relaying: true, Uplinks: []control.Uplink{{Family: "IPv4"}},
			Forwarding: []control.Forwarding{{Family: "IPv4", By: control.ByKernel}},
			UDP:        &control.UDP{Links: 1, Peers: []control.UDPPeer{{Peer: "hub:7447", Linked: true}}},
		},
		Neighbors: []control.Neighbor{link, second},
		Routes: []control.Route{
			{Class: "default", Paths: make([]control.Path, 2)}, {Class: "default", Paths: make([]control.Path, 1)},
			waiting, waiting, split, split, {Class: "paid", Strategy: strategies.Priced, Price: &control.Price{Cost: 17, Ceiling: 28}},
		},
		Counters: control.Counters{
			Dropped: map[control.Reason]uint64{control.Flood: 9}, Events: map[string]uint64{"route_discoveries": 4},
			Ledger: control.LedgerCounters{Balance: &balance, Unsettled: 2, Refused: map[string]uint64{"forged": 6}},
		},
	}, nil
}

func serve(t *testing.T, source control.Source) *Server {
	t.Helper()
	server, err := Serve("127.0.0.1:0", source)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { server.Close() })
	return server
}

func request(t *testing.T, server *Server, method, path string) (status int, page string) {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, "http://"+server.Addr().String()+path, nil)
	if err != nil {
		t.Fatal(err)
	}
	response, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil && response.StatusCode == http.StatusOK { // a request that is not read whole ends in a reset
		t.Fatal(err)
	}
	return response.StatusCode, string(body)
}

func scrapePage(t *testing.T, server *Server) string {
	t.Helper()
	status, page := request(t, server, http.MethodGet, "/metrics")
	if status != http.StatusOK {
		t.Fatalf("status %d: %s", status, page)
	}
	return page
}

func TestAnUnknownSpeedOrDelayHasNoSeries(t *testing.T) {
	page := scrapePage(t, serve(t, full))
	if found := regexp.MustCompile(`meshd_neighbor_(speed|delay).*:02".*`).FindAllString(page, -1); found != nil {
		t.Errorf("the second link has %q", found)
	}
}

func TestAScrapeShowsTheSnapshot(t *testing.T) {
	page := scrapePage(t, serve(t, full))
	for _, want := range []string{
		`meshd_neighbor_trust{neighbor="` + neighbor + `"} 0.25`,
		`meshd_neighbor_verdict{neighbor="` + neighbor + `",verdict="malicious"} 1`,
		`meshd_neighbor_verdict{neighbor="` + neighbor + `",verdict="suspect"} 0`,
		`meshd_neighbor_link_quality{interface="wlan0",mac="02:00:00:00:00:01",neighbor="` + neighbor + `"} 0.5`,
		`meshd_neighbor_speed_bytes_per_second{interface="wlan0",mac="02:00:00:00:00:01",neighbor="` + neighbor + `"} 5e+06`,
		`meshd_neighbor_speed_measured{interface="wlan0",mac="02:00:00:00:00:01",neighbor="` + neighbor + `"} 1`,
		`meshd_neighbor_delay_seconds{interface="wlan0",mac="02:00:00:00:00:01",neighbor="` + neighbor + `"} 0.6`,
		`meshd_routes{class="default"} 2`,
		`meshd_paths{class="default"} 3`,
		`meshd_relaying 1`,
		`meshd_neighbor_info{name="attic",neighbor="` + neighbor + `"} 1`,
		`meshd_neighbor_foe{neighbor="` + neighbor + `"} 1`,
		`meshd_neighbor_credits{neighbor="` + neighbor + `"} 70`,
		`meshd_strategy_routes{class="telemetry",strategy="reliable"} 2`,
		`meshd_reliable_waiting_packets 5`,
		`meshd_priced_max_ceiling 28`,
		`meshd_split_paths{disjoint="true"} 1`,
		`meshd_split_paths{disjoint="false"} 0`,
		`meshd_ledger_balance -40`,
		`meshd_ledger_unsettled_reports 2`,
		`meshd_ledger_reports_refused_total{refusal="forged"} 6`,
		`meshd_uplink_up{family="IPv4"} 0`,
		`meshd_route_discoveries_total 4`,
		`meshd_dropped_packets_total{reason="flood"} 9`,
		`meshd_dropped_packets_total{reason="forged"} 0`,
		`# TYPE go_goroutines gauge`,
		`# TYPE process_resident_memory_bytes gauge`,
	} {
		if !strings.Contains(page, "\n"+want+"\n") {
			t.Errorf("there is no line %s", want)
		}
	}
	if problems, err := promlint.New(strings.NewReader(page)).Lint(); len(problems) > 0 || err != nil {
		t.Errorf("against Prometheus's conventions: %v, %v", problems, err)
	}
}

func TestSeriesGoWithTheirNeighbour(t *testing.T) {
	var gone atomic.Bool
	server := serve(t, func(ctx context.Context, _ control.Query) (control.Snapshot, error) {
		if gone.Load() {
			return control.Snapshot{}, nil
		}
		return full(ctx, control.Query{})
	})
	before := scrapePage(t, server)
	gone.Store(true)
	if after := scrapePage(t, server); !strings.Contains(before, neighbor) || strings.Contains(after, neighbor) || !strings.Contains(after, `meshd_routes{class="default"} 0`) {
		t.Errorf("without the neighbour:\n%s", after)
	}
}

func TestTheDocsListEveryMetricAndReason(t *testing.T) {
	docs, err := os.ReadFile("../../docs/metrics.md")
	if err != nil {
		t.Fatal(err)
	}
	find := func(pattern, text string) (names []string) {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			names = append(names, match[1])
		}
		return names
	}
	page := scrapePage(t, serve(t, full))
	served := slices.Concat(find(`# TYPE (meshd_\w+)`, page), find(`(?:reason|refusal)="(\w+)"`, page))
	documented := find("(?m)^(?:\\| )?`(\\w+)` (?:\\||counts)", string(docs))
	for _, name := range served {
		if !slices.Contains(documented, name) {
			t.Errorf("docs/metrics.md has no row for %s", name)
		}
	}
	for _, name := range documented {
		if !slices.Contains(served, name) {
			t.Errorf("docs/metrics.md has a row for %s, which is not served", name)
		}
	}
}

func TestOnlyAScrapeIsServed(t *testing.T) {
	server := serve(t, func(context.Context, control.Query) (control.Snapshot, error) {
		return control.Snapshot{}, errors.New("it is too busy")
	})
	for _, c := range []struct {
		method, path string
		want         int
	}{
		{http.MethodGet, "/metrics", http.StatusInternalServerError},
		{http.MethodPost, "/metrics", http.StatusMethodNotAllowed},
		{http.MethodGet, "/debug/pprof/", http.StatusNotFound},
		{http.MethodGet, "/metrics?" + strings.Repeat("x", 2*maxHeader), http.StatusRequestHeaderFieldsTooLarge},
	} {
		if status, _ := request(t, server, c.method, c.path); status != c.want {
			t.Errorf("%s %.20s gave %d, want %d", c.method, c.path, status, c.want)
		}
	}
}

func TestAPortInUseIsExplained(t *testing.T) {
	address := serve(t, full).Addr().String()
	if _, err := Serve(address, full); err == nil || !strings.Contains(err.Error(), address+": another program listens there; choose another address with --metrics") {
		t.Errorf("got %v", err)
	}
}
