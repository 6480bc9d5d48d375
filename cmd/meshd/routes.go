package main

import (
	"encoding/json"

	"github.com/spf13/cobra"

	"meshd/internal/control"
)

func routesCommand() *cobra.Command {
	return query(&cobra.Command{
		Use:   "routes",
		Short: "List the paths to other nodes and networks",
		Long: `List the paths that this node knows, the best first. Routes are found when a
packet needs one, and are forgotten when they go unused.

USE is active for the path that the kernel forwards on, encrypted for one whose
packets travel encrypted in meshd's own frames, wrapped if they travel in those
unencrypted, and spare for the others. Any strategy but trusted is named below
its route, with its own figures.`,
	}, control.Snapshot.RoutesText, func(e *json.Encoder, s control.Snapshot) error { return e.Encode(s.Routes) })
}
