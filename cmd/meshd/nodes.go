package main

import (
	"encoding/json"
	"strings"

	"github.com/spf13/cobra"

	"meshd/internal/control"
)

func nodesCommand() *cobra.Command {
	return queryCommand{
		ask:    func([]string) control.Query { return control.Query{Nodes: true} },
		text:   control.Snapshot.NodesText,
		encode: func(e *json.Encoder, s control.Snapshot) error { return e.Encode(s.Nodes) },
	}.complete(&cobra.Command{
		Use:   "nodes",
		Args:  takes(),
		Short: "List every node of the mesh",
		Long: `List every node of the mesh, with its addresses, version and announcements.

NAME works in other commands, and as NAME.local and NAME.mesh.internal. Where
several nodes have one name, all but the first get the start of their id added.

ALIVE is when the node was last known to be running. An idle mesh checks only
every few minutes, and sooner when a node loses a neighbour. A node that has
stopped or does not answer is marked as gone, and leaves the list after a day.

A node with an older meshd is listed once it is a neighbour or has been heard
from. Its version is unknown, and its silence does not mark it as gone.`,
	})
}

// completeNode offers the shell the labels of the other nodes. Those have only letters, digits and hyphens.
func completeNode(command *cobra.Command, args []string, typed string) (labels []string, _ cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	snapshot, _ := control.Ask(command.Context(), command.Flag("socket").Value.String(), control.Query{Nodes: true}) // no daemon, no names
	for _, node := range snapshot.Nodes {
		if !node.Self && strings.HasPrefix(node.Label, strings.ToLower(typed)) {
			labels = append(labels, node.Label)
		}
	}
	return labels, cobra.ShellCompDirectiveNoFileComp
}
