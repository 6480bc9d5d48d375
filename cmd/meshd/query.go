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
	var socket string
	socketFlag(command, &socket)
	asJSON := command.Flags().Bool("json", false, "print JSON, which has more detail")
	command.Args = takes()
	command.RunE = func(command *cobra.Command, _ []string) error {
		snapshot, err := control.Ask(command.Context(), socket, control.Query{Names: true})
		if err != nil {
			return err
		}
		if *asJSON {
			encoder := json.NewEncoder(command.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encode(encoder, snapshot)
		}
		_, err = io.WriteString(command.OutOrStdout(), text(snapshot))
		return err
	}
	return command
}
