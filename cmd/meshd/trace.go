package main

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"meshd/internal/control"
)

func traceCommand() *cobra.Command {
	var target string
	return queryCommand{
		ask: func(args []string) control.Query {
			target = args[0]
			return control.Query{Trace: target}
		},
		text:   control.Snapshot.TraceText,
		encode: func(e *json.Encoder, s control.Snapshot) error { return e.Encode(s.Trace) },
		failure: func(s control.Snapshot) error {
			if s.Trace.Failure != "" {
				return fmt.Errorf("cannot trace %q: %s", target, s.Trace.Failure)
			}
			return nil
		},
	}.complete(&cobra.Command{
		Use:   "trace NODE",
		Short: "Show the path that traffic takes to a node",
		Long: `Show the path that the default class takes to NODE, which is an address, an id,
at least four digits of an id, or a name from "meshd nodes". A name may be in any
letter case, and may end in .local or .mesh.internal.

TRUST and LINK are each hop's as the node before it rates them. ROUND TRIP is
from this node. SPEED and DELAY are those of the one link that leads to the hop;
the delay is its round trip when nothing is queued.

The exit code is 1 if NODE is not reached.`,
		Example:           "  meshd trace 10.77.0.5\n  meshd trace attic",
		ValidArgsFunction: completeNode,
		Args: cobra.MatchAll(takes("NODE"), func(_ *cobra.Command, args []string) error {
			if args[0] == "" {
				return usageError{errors.New("NODE is empty")}
			}
			return nil
		}),
	})
}
