// Command meshbench measures meshd beside babeld, BIRD, Yggdrasil and static
// routes, in network namespaces. Run it from the checkout, on a quiet machine.
package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"meshd/internal/bench"
	"meshd/internal/lab/netns"
)

func main() {
	if err := command().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "meshbench:", err)
		os.Exit(1)
	}
}

func command() *cobra.Command {
	options := bench.Options{Table: os.Stdout, Progress: os.Stderr}
	command := &cobra.Command{
		Use:           "meshbench [flags] [ROW...]",
		Long:          "Measure meshd beside its peers. With no ROW, run all that are not marked *.\n\n" + bench.Rows(),
		SilenceErrors: true,
		SilenceUsage:  true,
		RunE: func(command *cobra.Command, rows []string) error {
			if obstacle := netns.Check(); obstacle != nil {
				code, err := netns.Reexec()
				if err != nil {
					return errors.Join(obstacle, err)
				}
				os.Exit(code)
			}
			ctx, stop := signal.NotifyContext(command.Context(), syscall.SIGTERM, syscall.SIGINT)
			defer stop()
			return bench.Run(ctx, options, rows)
		},
	}
	flags := command.Flags()
	flags.StringVar(&options.Meshd, "meshd", "", "measure the binary at `PATH`, not one built from the checkout")
	flags.StringSliceVar(&options.Only, "only", nil, "measure only these `COLUMNS`, and those that they are compared with")
	flags.IntVar(&options.Repeats, "repeats", 5, "take the median of `N` runs, for outages and speeds")
	flags.DurationVar(&options.Soak, "soak", 20*time.Minute, "let the soak last for `TIME`")
	flags.BoolVar(&options.Quick, "quick", false, "make every row small and short, to check that it works; the figures mean little")
	return command
}
