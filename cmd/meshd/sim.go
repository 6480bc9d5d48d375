package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"meshd/internal/sim/ns3"
	"meshd/internal/sim/report"
	"meshd/internal/sim/scenario"
	"meshd/internal/sim/trial"
)

type simFlags struct {
	radio, duration, out string
	seeds, set, variants []string
	jobs                 int
	json, detail         bool
}

func simCommand() *cobra.Command {
	var f simFlags
	command := &cobra.Command{
		Use:   "sim [flags] SCENARIO...",
		Short: "Try meshd's settings on a simulated mesh",
		Long: `Run meshd's own protocol code on many simulated nodes, in virtual time, and
report what arrives and at what cost. A scenario file gives the map or the
movement, the traffic, the attackers and the settings. A map alone, in NetJSON
or as a meshviewer.json, is run with the default traffic. This needs no
privilege, and does not touch the network.

/usr/share/doc/meshd/docs/simulator.md describes both. In the source tree,
leave /usr/share/doc/meshd/ out of these paths.`,
		Example: `  meshd sim /usr/share/doc/meshd/configs/scenarios/village.toml
  meshd sim meshviewer.json
  meshd sim /usr/share/doc/meshd/configs/scenarios/aotdv-attack.toml --radio ns3 --seed 7 --json
  meshd sim /usr/share/doc/meshd/configs/scenarios/*.toml --out results`,
		RunE: func(command *cobra.Command, files []string) error {
			ctx, stop := signal.NotifyContext(command.Context(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			err := f.run(ctx, files, command.OutOrStdout(), command.ErrOrStderr())
			if err != nil && ctx.Err() != nil {
				return errors.New("interrupted")
			}
			return err
		},
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.radio, "radio", "", "the radio `MODEL`, builtin or ns3 (default: the scenario's, or builtin)")
	flags.StringSliceVar(&f.seeds, "seed", nil, "run seed `N` in place of the scenario's; repeatable")
	flags.StringVar(&f.duration, "duration", "", "simulate this much `TIME`, such as 60s")
	flags.StringArrayVar(&f.variants, "variant", nil, "run only the variant with this `NAME`; repeatable")
	flags.StringArrayVar(&f.set, "set", nil, "set a key of the scenario's or of meshd's, as `KEY=VALUE`; repeatable")
	flags.BoolVar(&f.json, "json", false, "print a JSON object for each scenario, in place of a table")
	flags.BoolVar(&f.detail, "detail", false, "add frames by type, losses and the cores' counters to the table")
	flags.StringVar(&f.out, "out", "", "also write the table, JSON, CSV and SVG plots into `DIR`")
	flags.IntVar(&f.jobs, "jobs", 0, "do `N` runs at once (default: one for each core)")
	return command
}

func (f *simFlags) options() scenario.Options {
	o := scenario.Options{Variants: f.variants, Figures: trial.FigureNames()}
	add := func(flag, key, value string) {
		if value != "" {
			o.Overrides = append(o.Overrides, scenario.Override{Flag: flag, Assignment: key + value})
		}
	}
	for _, assignment := range f.set {
		add("--set", "", assignment)
	}
	add("--radio", "radio.model=", f.radio)
	add("--duration", "duration=", f.duration)
	if len(f.seeds) > 0 {
		add("--seed", "seeds=", "["+strings.Join(f.seeds, ",")+"]")
	}
	return o
}

// load reads every file before any is run, so that a mistake shows at once.
func (f *simFlags) load(files []string) (all []*scenario.Scenario, err error) {
	if len(files) == 0 {
		return nil, usageError{errors.New("SCENARIO is missing")}
	}
	if f.jobs < 0 {
		return nil, usageError{errors.New("--jobs cannot be negative")}
	}
	for _, file := range files {
		s, err := scenario.Load(file, f.options())
		if err != nil {
			return nil, err
		}
		if f.out != "" && slices.ContainsFunc(all, func(other *scenario.Scenario) bool { return other.Name == s.Name }) {
			return nil, fmt.Errorf("two scenarios are called %s, and their results would overwrite each other; rename one", s.Name)
		}
		all = append(all, s)
	}
	return all, nil
}

func (f *simFlags) run(ctx context.Context, files []string, stdout, stderr io.Writer) error {
	all, err := f.load(files)
	if err != nil {
		return err
	}
	for _, s := range all {
		for _, note := range s.Notes {
			fmt.Fprintln(stderr, note)
		}
	}
	if f.out != "" {
		if err := os.MkdirAll(f.out, 0o755); err != nil {
			return fmt.Errorf("--out: %w", err)
		}
	}
	batch := trial.Batch{Jobs: cmp.Or(f.jobs, runtime.GOMAXPROCS(0))}
	if slices.ContainsFunc(all, (*scenario.Scenario).NeedsNS3) {
		announce := func() { fmt.Fprintln(stderr, "compiling the ns-3 radio, which is needed only once") }
		if batch.Program, err = ns3.Build(ctx, announce); err != nil {
			return err
		}
	}
	for i, s := range all {
		batch.Progress = progress(stderr, s)
		results, err := batch.Run(ctx, s)
		if err != nil {
			return err
		}
		if i > 0 && !f.json {
			fmt.Fprintln(stdout)
		}
		if err := f.write(report.Report{Scenario: s, Results: results}, stdout); err != nil {
			return err
		}
	}
	return nil
}

func (f *simFlags) write(r report.Report, stdout io.Writer) error {
	if f.out != "" {
		if err := r.Save(f.out); err != nil {
			return err
		}
	}
	if f.json {
		return r.WriteJSON(stdout)
	}
	return r.WriteTable(stdout, f.detail)
}

// progress prints a line every few seconds, which suits a log as well as a terminal.
func progress(w io.Writer, s *scenario.Scenario) func(share float64) {
	const period = 5 * time.Second
	began, shown := time.Now(), time.Now()
	return func(share float64) {
		switch spent := time.Since(began); {
		case share == 1:
			fmt.Fprintf(w, "%s: done in %v\n", s.Name, spent.Round(100*time.Millisecond))
		case time.Since(shown) >= period:
			shown = time.Now()
			remaining := time.Duration(float64(spent) * (1 - share) / share)
			fmt.Fprintf(w, "%s: %d%%, about %v to go\n", s.Name, int(100*share), remaining.Round(time.Second))
		}
	}
}
