package main

import (
	"encoding/json"

	"github.com/spf13/cobra"

	"meshd/internal/control"
)

func topologyCommand() *cobra.Command {
	return queryCommand{
		ask:    func([]string) control.Query { return control.Query{Topology: true} },
		encode: func(e *json.Encoder, s control.Snapshot) error { return e.Encode(s.NetworkGraph()) },
	}.complete(&cobra.Command{
		Use:   "topology",
		Short: "Print the mesh as a NetJSON NetworkGraph",
		Long: `Print the mesh as a NetJSON NetworkGraph, for OpenWISP or netjsongraph.js.

It has this node's links, and those that route requests and replies have shown
it in the last ten minutes. A link's cost is in clean hops. Its figures are the
worse of its two directions.`,
		Args: takes(),
	})
}
