// Package monitoring_test has a real Prometheus use the files in this directory.
package monitoring_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/wire"
)

const patience = time.Minute

func TestMain(m *testing.M) { need.Main(m) }

func promtool(t *testing.T, input []byte, args ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), need.Program(t, "promtool"), args...)
	cmd.Stdin = bytes.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", strings.Join(args, " "), err, output)
	}
}

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	labtest.Must(t, err)
	return string(text)
}

func TestTheConfigAndTheRules(t *testing.T) {
	promtool(t, nil, "check", "config", "prometheus.yml")
	promtool(t, nil, "test", "rules", "alerts_test.yml")
	for _, rule := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(read(t, "alerts.yml"), -1) {
		if !strings.Contains(read(t, "alerts_test.yml"), "alertname: "+rule[1]) {
			t.Errorf("alerts_test.yml does not test %s", rule[1])
		}
	}
}

// prometheus runs on a node, and scrapes the others across the mesh.
type prometheus struct {
	t    *testing.T
	host *lab.Node
}

func startPrometheus(t *testing.T, host, other *lab.Node) prometheus {
	dir := t.TempDir()
	for name, text := range map[string]string{
		"prometheus.yml": strings.ReplaceAll(read(t, "prometheus.yml"), "15s", "1s"),
		"alerts.yml":     read(t, "alerts.yml"),
		"nodes.yml":      strings.Replace(read(t, "nodes.yml"), "[]", fmt.Sprintf(`["%v:9477"]`, other.Numbered()), 1),
	} {
		labtest.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
	}
	process, err := host.Start(need.Program(t, "prometheus"), "--web.listen-address=127.0.0.1:9090",
		"--config.file="+filepath.Join(dir, "prometheus.yml"), "--storage.tsdb.path="+filepath.Join(dir, "data"))
	labtest.Must(t, err)
	t.Cleanup(process.Kill)
	labtest.Await(t, patience, "Prometheus", func() bool {
		_, err := host.Get(t.Context(), "http://127.0.0.1:9090/-/ready")
		return err == nil
	})
	return prometheus{t, host}
}

type series struct{ Metric map[string]string }

// query ends the test if Prometheus does not accept the expression.
func (p prometheus) query(expression string) []series {
	p.t.Helper()
	body, err := p.host.Get(p.t.Context(), "http://127.0.0.1:9090/api/v1/query?query="+url.QueryEscape(expression))
	if err != nil {
		p.t.Fatalf("%v\n%s", err, body)
	}
	var answer struct{ Data struct{ Result []series } }
	labtest.Must(p.t, json.Unmarshal(body, &answer))
	return answer.Data.Result
}

func (p prometheus) await(expression string) (found []series) {
	p.t.Helper()
	labtest.Await(p.t, patience, expression, func() bool {
		found = p.query(expression)
		return len(found) > 0
	})
	return found
}

func idOf(t *testing.T, node *lab.Node) string {
	t.Helper()
	labtest.Must(t, node.Daemon.AwaitReady(t.Context()))
	text, err := node.Daemon.Ask(t.Context(), "status", "--json")
	labtest.Must(t, err)
	var status control.Status
	labtest.Must(t, json.Unmarshal(text, &status))
	return status.ID.String()
}

func dashboardQueries(t *testing.T) (queries []string) {
	var dashboard struct {
		Panels []struct {
			Title   string
			Targets []struct{ Expr string }
		}
	}
	labtest.Must(t, json.Unmarshal([]byte(read(t, "dashboard.json")), &dashboard))
	variables := strings.NewReplacer("$instance", ".*", "$__rate_interval", "1m")
	for _, panel := range dashboard.Panels {
		if len(panel.Targets) == 0 {
			t.Errorf("the panel %q has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			queries = append(queries, variables.Replace(target.Expr))
		}
	}
	if len(queries) == 0 {
		t.Error("the dashboard has no query")
	}
	return queries
}

func TestPrometheusSeesABlackHole(t *testing.T) {
	need.Program(t, "prometheus")
	l := labtest.New(t, lab.Config{Links: lab.Path(3, 0, 1, 2)})
	source, relay, target, bank := l.Node(0), l.Node(1), l.Node(2), l.Node(3)
	options := lab.DaemonOptions{Binary: labtest.Meshd(t), Numbered: true, Set: []string{"bank.serve=true", "metrics=" + bank.Numbered().String() + ":9477"}}
	_, err := bank.StartDaemon(options)
	labtest.Must(t, err)
	options.Set = []string{fmt.Sprintf("priced.bank=%q", idOf(t, bank))}
	labtest.Must(t, l.StartDaemons(t.Context(), options))
	p := startPrometheus(t, source, bank)
	flow, err := source.Flow(target, target.Numbered(), lab.FlowOptions{})
	labtest.Must(t, err)
	_, err = flow.AwaitDelivery(t.Context(), time.Now(), patience)
	labtest.Must(t, err)

	p.await(`sum(count_over_time(meshd_node_info[1m]) > bool 1) == 2`)
	if alerts := p.query(`ALERTS{alertstate="firing"}`); len(alerts) > 0 {
		t.Errorf("a healthy mesh has the alerts %v", alerts)
	}
	labtest.Must(t, relay.Misbehave(lab.Conduct{Drop: 1}))
	alerts := p.await(`ALERTS{alertname="MeshdMaliciousNeighbor", alertstate="firing"}`)
	if id := idOf(t, relay); len(alerts) != 1 || alerts[0].Metric["neighbor"] != id {
		t.Errorf("the alerts are %v, want one about %s", alerts, id)
	}

	// The dashboard shows only those reasons for which something is being dropped.
	labtest.Must(t, bank.Radio().Send(wire.Envelope{To: source.MAC(), Type: wire.EtherMesh, Payload: []byte{wire.Version + 1, 0, 0, 0}}))
	for _, query := range dashboardQueries(t) {
		p.await(query)
	}
	for _, name := range regexp.MustCompile(`meshd_\w+`).FindAllString(read(t, "alerts.yml"), -1) {
		p.await(name)
	}
	for _, address := range []string{"127.0.0.1", bank.Numbered().String()} {
		page, err := source.Get(t.Context(), "http://"+address+":9477/metrics")
		labtest.Must(t, err)
		promtool(t, page, "check", "metrics")
	}
}
