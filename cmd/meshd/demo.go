package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"meshd/internal/demo"
)

func demoCommand() *cobra.Command {
	var options demo.Options
	command := &cobra.Command{
		Use:   "demo",
		Short: "Watch a mesh route around a relay that drops traffic",
		Long: `Start seven daemons in network namespaces, send traffic between two of them,
turn the relay in use into a black hole, and watch the mesh route around it. The
exit code is 0 only if it does. This machine's own network is not touched.

Without root, the demo uses a user namespace. Where that is not allowed, it plays
the same story in the simulator.`,
		Example: `  meshd demo
  meshd demo --stay=10m --port 8080`,
		Args: takes(),
		RunE: func(command *cobra.Command, _ []string) error {
			if options.Stay < 0 || options.Stay > demo.MaxStay {
				return usageError{fmt.Errorf("--stay is %v; it must be between 0s and %v", options.Stay, demo.MaxStay)}
			}
			ctx, stop := signal.NotifyContext(command.Context(), syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
			defer stop()
			err := demo.Run(ctx, os.Stdout, options)
			if code := demo.ExitCode(0); errors.As(err, &code) {
				os.Exit(int(code))
			}
			return err
		},
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.DurationVar(&options.Stay, "stay", 0, "then keep the mesh up for `TIME`, and serve the sender's status page")
	flags.Lookup("stay").NoOptDefVal = time.Hour.String()
	flags.Uint16Var(&options.Port, "port", 0, "with --stay, serve on this `PORT` of 127.0.0.1, not on any free one")
	flags.BoolVar(&options.Simulate, "simulate", false, "use the simulator even where real daemons could run")
	return command
}
