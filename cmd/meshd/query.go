package main

import (
	"encoding/json"
	"io"

	"github.com/spf13/cobra"

	"meshd/internal/control"
)

func socketFlag(command *cobra.Command, path *string) {
	command.Flags().StringVar(path, "socket", control.DefaultSocket, "the daemon's control socket is at `PATH`")
}

// query completes a command that shows part of a running daemon's snapshot.
func query(command *cobra.Command, text func(control.Snapshot) string, encode func(*json.Encoder, control.Snapshot) error) *cobra.Command {
	command.Args = takes()
	return queryCommand{text: text, encode: encode}.complete(command)
}

// queryCommand is a question for a running daemon, and how to show the answer.
type queryCommand struct {
	ask    func(args []string) control.Query // nil for the usual snapshot
	text   func(control.Snapshot) string     // nil if there is only JSON
	encode func(*json.Encoder, control.Snapshot) error
	// failure, if not nil, decides the exit code once the answer is shown.
	failure func(control.Snapshot) error
}

func (q queryCommand) complete(command *cobra.Command) *cobra.Command {
	var socket string
	socketFlag(command, &socket)
	usage := "print JSON, which has more detail"
	if q.text == nil {
		usage = "changes nothing, since the output is always JSON"
	}
	asJSON := command.Flags().Bool("json", false, usage)
	command.RunE = func(command *cobra.Command, args []string) error {
		var query control.Query
		if q.ask != nil {
			query = q.ask(args)
		}
		query.Names = !query.Reload
		snapshot, err := control.Ask(command.Context(), socket, query)
		if err != nil {
			return err
		}
		if *asJSON || q.text == nil {
			encoder := json.NewEncoder(command.OutOrStdout())
			encoder.SetIndent("", "  ")
			err = q.encode(encoder, snapshot)
		} else {
			_, err = io.WriteString(command.OutOrStdout(), q.text(snapshot))
		}
		if err == nil && q.failure != nil {
			err = q.failure(snapshot)
		}
		return err
	}
	return command
}
