package main

import (
	"encoding/json"

	"github.com/spf13/cobra"

	"meshd/internal/control"
)

func statusCommand() *cobra.Command {
	return query(&cobra.Command{
		Use:   "status",
		Short: "Show this node, and anything that is wrong with it",
		Long: `Show the running node: its id and addresses, the interfaces in use, whether it
relays, the links that it blames for lost packets, and any warnings.`,
	}, control.Snapshot.StatusText, func(e *json.Encoder, s control.Snapshot) error { return e.Encode(s.Status) })
}
