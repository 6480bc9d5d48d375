package release

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

const (
	// patience bounds each wait for something that should happen.
	patience = time.Minute
	// pollPause is longer than the lab's, since many questions here start a process.
	pollPause = 200 * time.Millisecond
)

var must = labtest.Must

var strategies = []string{"trusted", "reliable", "priced", "split"}

// These are the parts of the released JSON that the tests read.
type (
	status struct {
		ID        string       `json:"id"`
		Addresses []netip.Addr `json:"addresses"`
		Closed    bool         `json:"closed"`
	}
	neighbor struct {
		MAC     string `json:"mac"`
		Verdict string `json:"verdict"`
	}
	route struct {
		Destination string `json:"destination"`
		Strategy    string `json:"strategy"`
	}
	account struct {
		ID      string `json:"account"`
		Balance int64  `json:"balance"`
	}
)

// mesh is a lab whose nodes may each run another version.
type mesh struct {
	*lab.Lab
	t     *testing.T
	links []lab.Link
}

func newMesh(t *testing.T, config lab.Config) mesh {
	t.Helper()
	return mesh{labtest.New(t, config), t, config.Links}
}

// start runs a version on a node, which derives its addresses from its key.
func (m mesh) start(node int, v version, config string) {
	m.t.Helper()
	options := lab.DaemonOptions{Binary: v.binary, Config: config, Set: []string{fmt.Sprintf("name=%s-%d", v.name, node)}}
	daemon, err := m.Node(node).StartDaemon(options)
	must(m.t, err)
	must(m.t, daemon.AwaitReady(m.t.Context()))
}

// upgrade replaces a node's daemon, and keeps its state directory and config.
// The node must come back with the same id and addresses.
func (m mesh) upgrade(node int, to version) {
	m.t.Helper()
	before := m.status(node)
	must(m.t, m.Node(node).Daemon.Stop())
	config, err := os.ReadFile(m.Node(node).ConfigFile())
	must(m.t, err)
	m.start(node, to, string(config))
	if after := m.status(node); after.ID != before.ID || !slices.Equal(after.Addresses, before.Addresses) {
		m.t.Fatalf("node %d was %s at %v, and after the upgrade is %s at %v", node, before.ID, before.Addresses, after.ID, after.Addresses)
	}
}

func (m mesh) await(what string, holds func() bool) {
	m.t.Helper()
	labtest.Await(m.t, patience, what, func() bool {
		if holds() {
			return true
		}
		time.Sleep(pollPause)
		return false
	})
}

// awaitLinks waits until both ends of every link have it up.
func (m mesh) awaitLinks() {
	m.t.Helper()
	for _, l := range m.links {
		m.await(fmt.Sprint("the link ", l), func() bool { return m.isUp(l.A, l.B) && m.isUp(l.B, l.A) })
	}
}

// isUp reads the metrics, since a scrape costs far less than starting a command.
// A link's quality is 0 while it does not answer.
func (m mesh) isUp(node, to int) bool {
	m.t.Helper()
	mac := fmt.Sprintf("mac=%q", m.Node(to).MAC())
	for line := range strings.Lines(m.scrape(node)) {
		if strings.HasPrefix(line, "meshd_neighbor_link_quality{") && strings.Contains(line, mac) {
			return !strings.HasSuffix(line, " 0\n")
		}
	}
	return false
}

func (m mesh) scrape(node int) string {
	m.t.Helper()
	page, err := m.Node(node).Get(m.t.Context(), "http://"+lab.MetricsAddress+"/metrics")
	must(m.t, err)
	return string(page)
}

// ask returns what a node's own meshd prints for a command with --json.
func (m mesh) ask(node int, command ...string) json.RawMessage {
	m.t.Helper()
	out, err := m.Node(node).Daemon.Ask(m.t.Context(), append(command, "--json")...)
	must(m.t, err)
	return out
}

func (m mesh) status(node int) (s status) {
	m.t.Helper()
	must(m.t, json.Unmarshal(m.ask(node, "status"), &s))
	return s
}

// neighbor returns a node's opinion of another, which is zero if they have no link.
func (m mesh) neighbor(node, of int) neighbor {
	m.t.Helper()
	var neighbors []neighbor
	must(m.t, json.Unmarshal(m.ask(node, "neighbors"), &neighbors))
	for _, n := range neighbors {
		if n.MAC == m.Node(of).MAC().String() {
			return n
		}
	}
	return neighbor{}
}

func (m mesh) routes(node int) (routes []route) {
	m.t.Helper()
	must(m.t, json.Unmarshal(m.ask(node, "routes"), &routes))
	return routes
}

// balances returns a node's ledger by id, without the accounts that are zero.
func (m mesh) balances(node int) map[string]int64 {
	m.t.Helper()
	var accounts []account
	must(m.t, json.Unmarshal(m.ask(node, "ledger"), &accounts))
	balances := map[string]int64{}
	for _, a := range accounts {
		if a.Balance != 0 {
			balances[a.ID] = a.Balance
		}
	}
	return balances
}

func (m mesh) metric(node int, series string) float64 {
	m.t.Helper()
	value, err := m.Node(node).Metric(m.t.Context(), series)
	must(m.t, err)
	return value
}

// addresses returns a node's IPv4 address and its IPv6 address.
func (m mesh) addresses(node int) []netip.Addr {
	m.t.Helper()
	addresses := []netip.Addr{m.Node(node).IPv4(), m.Node(node).IPv6()}
	if slices.Contains(addresses, netip.Addr{}) {
		m.t.Fatalf("node %d has the addresses %v, want one of each family", node, addresses)
	}
	return addresses
}

// flow starts a flow from node 0 to a node's IPv4 address.
func (m mesh) flow(to int, options lab.FlowOptions) *lab.Flow {
	m.t.Helper()
	flow, err := m.Node(0).Flow(m.Node(to), m.addresses(to)[0], options)
	must(m.t, err)
	return flow
}

func (m mesh) awaitDelivery(flow *lab.Flow) {
	m.t.Helper()
	_, err := flow.AwaitDelivery(m.t.Context(), time.Now(), patience)
	must(m.t, err)
}

// transfer sends full-size TCP segments in both families, and checks every byte.
func (m mesh) transfer(from, to int) {
	m.t.Helper()
	ctx, cancel := context.WithTimeout(m.t.Context(), patience)
	defer cancel()
	for _, addr := range m.addresses(to) {
		if _, err := m.Node(from).Transfer(ctx, m.Node(to), addr, lab.TransferOptions{Bytes: 128 << 10}); err != nil {
			m.t.Fatalf("from node %d to node %d at %v: %v", from, to, addr, err)
		}
	}
}
