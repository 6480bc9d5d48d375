package bench

import (
	"io"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

func TestMain(m *testing.M) { need.Main(m) }

func TestTheTableLinesUpAndLeavesOutEmptyColumns(t *testing.T) {
	results := table{notes: []string{"A note."}}
	results.set("Outage", bird, "22.00 s")
	results.set("Outage", meshd, "0.20 s")
	results.set("Flood", meshd, "yes")
	var out strings.Builder
	labtest.Must(t, results.write(&out))
	const want = `|        | meshd  | bird    |
| ------ | ------ | ------- |
| Outage | 0.20 s | 22.00 s |
| Flood  | yes    | -       |

A note.
`
	if out.String() != want {
		t.Errorf("got:\n%s", &out)
	}
}

func TestARatioIgnoresDriftAndAnOutlier(t *testing.T) {
	if got := medianRatio([]float64{50, 5, 1, 500}, []float64{100, 10, 100, 1000}); got != 0.5 {
		t.Errorf("got %v", got)
	}
}

func TestMistakesAreNamedBeforeAnythingRuns(t *testing.T) {
	for want, options := range map[string]Options{
		`no row "cuts"`:     {Repeats: 1, Soak: time.Minute},
		`--only has "olsr"`: {Repeats: 1, Soak: time.Minute, Only: []string{"olsr"}},
		"--repeats is 0":    {Soak: time.Minute},
		"--soak is 24h":     {Repeats: 1, Soak: 24 * time.Hour},
	} {
		row := "cut"
		if strings.HasPrefix(want, "no row") {
			row = "cuts"
		}
		if err := Run(t.Context(), options, []string{row}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestDistantPairsHaveAPathAndARelay(t *testing.T) {
	links := layout(slices.Concat(lab.Path(0, 1, 2, 3), lab.Path(4, 5)))
	want := []pair{{0, 2}, {0, 3}, {1, 3}, {2, 0}, {3, 1}, {3, 0}}
	if got := links.distantPairs(7); !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestAnExchangeCountsOnlyThePairsThatAreAnswered(t *testing.T) {
	need.Namespaces(t)
	m, err := contender{name: static}.start(t.Context(), lab.Config{Links: lab.Line(4)})
	labtest.Must(t, err)
	defer m.Close()
	labtest.Must(t, rearrange(m.Medium, lab.Line(4), lab.Line(3)))
	if answered, err := m.exchange(t.Context(), []pair{{0, 2}, {0, 3}, {2, 0}}, 0); answered != 2 || err != nil {
		t.Errorf("%d were answered, %v", answered, err)
	}
}

func TestAQuickRunMeasuresARelayWithMadeUpRoutes(t *testing.T) {
	need.Namespaces(t)
	var out strings.Builder
	options := Options{Meshd: labtest.Meshd(t), Only: []string{meshd}, Repeats: 1, Soak: time.Minute, Quick: true, Table: &out, Progress: io.Discard}
	labtest.Must(t, Run(t.Context(), options, []string{"memory"}))
	if !regexp.MustCompile(`routes +\| [1-9][\d.]+ MiB`).MatchString(out.String()) {
		t.Errorf("got:\n%s", &out)
	}
}
