// Command meshd is a mesh routing daemon that checks whether its relays forward.
package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
)

// The exit codes, besides 0.
const (
	exitFailure = 1
	exitUsage   = 2
)

// usageError is a mistake on the command line.
type usageError struct{ error }

func main() {
	command, err := rootCommand().ExecuteC()
	if err == nil {
		return
	}
	for line := range strings.Lines(strings.TrimSpace(err.Error()) + "\n") {
		if strings.TrimSpace(line) != "" {
			fmt.Fprint(os.Stderr, "meshd: ", line)
		}
	}
	if errors.As(err, new(usageError)) || !command.HasParent() {
		fmt.Fprintf(os.Stderr, "See \"%s --help\".\n", command.CommandPath())
		os.Exit(exitUsage)
	}
	os.Exit(exitFailure)
}

func rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use:   "meshd",
		Short: "A mesh routing daemon that routes around relays which drop traffic",
		Long: `meshd makes Linux hosts that share a radio or a cable into a mesh that carries
ordinary IPv4 and IPv6. It checks that each relay really forwards, and routes
around one that does not.

"sudo meshd run --join village wlan0" on each node is the whole set-up.`,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	addVersionFlag(root)
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return usageError{err} })
	root.AddCommand(
		runCommand(),
		statusCommand(),
		nodesCommand(),
		neighborsCommand(),
		routesCommand(),
		traceCommand(),
		topologyCommand(),
		ledgerCommand(),
		certifyCommand(),
		simCommand(),
		demoCommand(),
		checkConfigCommand(),
		reloadCommand(),
		doctorCommand(),
		versionCommand(),
		cleanupCommand(),
	)
	return root
}

// takes accepts exactly the named arguments.
func takes(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return usageError{fmt.Errorf("%s is missing", names[len(args)])}
		case len(args) > len(names):
			return usageError{fmt.Errorf("unexpected argument %q", args[len(names)])}
		default:
			return nil
		}
	}
}
