package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"meshd/internal/config"
)

func checkConfigCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "check-config FILE",
		Short: "Check a config file",
		Long: `Check a config file, and list each mistake with its line. It changes nothing,
and needs no privilege beyond reading the file and any mesh key that it names.
A weak mesh key, or listen without one, draws a warning, which does not change
the exit status.`,
		Example: "  meshd check-config " + config.DefaultFile,
		Args:    takes("FILE"),
		RunE: func(command *cobra.Command, args []string) error {
			if args[0] == "" {
				return usageError{errors.New("FILE is empty")}
			}
			settings, err := config.Load(config.Source{File: args[0]})
			if err != nil {
				return err
			}
			if settings.HasWeakMeshKey() {
				command.PrintErrf("warning: %s; %s\n", config.WeakMeshKey, config.WeakMeshKeyFix)
			}
			if settings.ListensToAnyone() {
				command.PrintErrf("warning: %s\n", config.OpenListener)
			}
			verdict := "is valid"
			if !settings.HasLinks() {
				verdict += `; it names no interface, so "meshd run" must`
			}
			_, err = fmt.Fprintln(command.OutOrStdout(), args[0], verdict)
			return err
		},
	}
}
