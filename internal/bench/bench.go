// Package bench measures meshd beside other routing daemons, in a lab.
package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	maxRepeats = 99
	maxSoak    = 2 * time.Hour
)

// Options say what to measure, and where the results go.
type Options struct {
	// Meshd is the binary. If it is empty, one is built from the checkout.
	Meshd string
	// Only names the columns; none means all.
	Only    []string
	Repeats int
	Soak    time.Duration
	// Quick shrinks every row.
	Quick bool

	Table, Progress io.Writer
}

// row is one experiment, which adds some lines to the table.
type row struct {
	name, about string
	onRequest   bool
	run         func(*bench, context.Context) error
}

var rows = []row{
	{"cut", "outage after a silent link cut", false, (*bench).linkCut},
	{"hole", "delivery after a relay turns black hole", false, (*bench).blackHole},
	{"deaf", "the same, without overhearing", false, (*bench).deafBlackHole},
	{"stall", "how long a saturating TCP stream stalls at a black hole", false, (*bench).stall},
	{"idle", "idle traffic and processor time, on 49 nodes", false, (*bench).idleGrid},
	{"idle200", "the same, on 200 nodes", false, (*bench).idleLargeMesh},
	{"pairs", "200 short exchanges at a time, among 50 nodes that move", false, (*bench).manyPairs},
	{"tcp", "three-hop TCP with offloads off, plain and encrypted", false, (*bench).throughput},
	{"memory", "a relay's resident memory, and with 1,000 routes", false, (*bench).memory},
	{"scale", "200 daemons and 50 flows", true, (*bench).scale},
	{"flood", "junk, made-up identities and made-up MAC addresses from a neighbour", true, (*bench).flood},
	{"soak", "all strategies under kills, restarts and link flaps, with the race detector", true, (*bench).soak},
}

// Rows describes the rows, one to a line. A star marks those that run only when named.
func Rows() string {
	var text strings.Builder
	for _, r := range rows {
		if r.onRequest {
			r.name += "*"
		}
		fmt.Fprintf(&text, "  %-8s %s\n", r.name, r.about)
	}
	return text.String()
}

type bench struct {
	Options
	dir     string
	present []contender

	mu    sync.Mutex
	table table
}

// Run measures the named rows, and prints the table even if some of them fail.
func Run(ctx context.Context, options Options, names []string) error {
	if err := options.check(names); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "meshbench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	b := &bench{Options: options, dir: dir}
	binary, err := b.build(ctx)
	if err != nil {
		return err
	}
	b.findContenders(binary)
	var failures []error
	for _, r := range rows {
		if ctx.Err() == nil && (slices.Contains(names, r.name) || len(names) == 0 && !r.onRequest) {
			fmt.Fprintf(b.Progress, "%s: %s\n", r.name, r.about)
			if err := r.run(b, ctx); err != nil {
				failures = append(failures, fmt.Errorf("%s: %w", r.name, err))
			}
		}
	}
	if b.Quick {
		b.table.notes = append(b.table.notes, "With --quick, sizes and times are smaller than the lines say.")
	}
	return errors.Join(append(failures, ctx.Err(), b.table.write(b.Table))...)
}

func (o Options) check(names []string) error {
	for _, name := range names {
		if !slices.ContainsFunc(rows, func(r row) bool { return r.name == name }) {
			return fmt.Errorf("there is no row %q; the rows are:\n%s", name, Rows())
		}
	}
	for _, name := range o.Only {
		if !slices.Contains(columns, name) {
			return fmt.Errorf("--only has %q; the columns are %s", name, strings.Join(columns, ", "))
		}
	}
	if o.Repeats < 1 || o.Repeats > maxRepeats {
		return fmt.Errorf("--repeats is %d; it must be between 1 and %d", o.Repeats, maxRepeats)
	}
	if o.Soak < time.Second || o.Soak > maxSoak {
		return fmt.Errorf("--soak is %v; it must be between 1s and %v", o.Soak, maxSoak)
	}
	return nil
}

// build returns the path of meshd.
func (b *bench) build(ctx context.Context, flags ...string) (string, error) {
	if b.Meshd != "" {
		return filepath.Abs(b.Meshd)
	}
	path := filepath.Join(b.dir, "meshd"+strings.Join(flags, ""))
	cmd := exec.CommandContext(ctx, "go", slices.Concat([]string{"build", "-buildvcs=false", "-o", path}, flags, []string{"meshd/cmd/meshd"})...)
	if len(flags) == 0 {
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0") // as it is shipped
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build meshd: %w; run this in the checkout, or give --meshd\n%s", err, output)
	}
	return path, nil
}

// sized returns the full value, or the one for a quick run.
func sized[T int | time.Duration](b *bench, full, quick T) T {
	if b.Quick {
		return quick
	}
	return full
}

func (b *bench) record(label, column, figure string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	fmt.Fprintf(b.Progress, "  %s, %s: %s\n", label, column, figure)
	b.table.set(label, column, figure)
}

func sleep(ctx context.Context, d time.Duration) error {
	ctx, cancel := context.WithTimeoutCause(ctx, d, os.ErrDeadlineExceeded)
	defer cancel()
	if <-ctx.Done(); errors.Is(context.Cause(ctx), os.ErrDeadlineExceeded) {
		return nil
	}
	return ctx.Err()
}
