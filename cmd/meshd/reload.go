package main

import (
	"encoding/json"

	"github.com/spf13/cobra"

	"meshd/internal/control"
)

func reloadCommand() *cobra.Command {
	return queryCommand{
		ask:     func([]string) control.Query { return control.Query{Reload: true} },
		text:    control.Snapshot.ReloadText,
		encode:  func(e *json.Encoder, s control.Snapshot) error { return e.Encode(s.Reload) },
		failure: func(s control.Snapshot) error { return s.Reload.Err() },
	}.complete(&cobra.Command{
		Use:   "reload",
		Short: "Apply a changed config, and show what came of it",
		Long: `Have the running daemon read its config file again, as SIGHUP does. Flags that
it was started with still override the file.

It prints the keys that have changed, and those that need a restart. If the file
has mistakes, it lists them and the exit code is 1; the old settings then stay.`,
		Args: takes(),
	})
}
