package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"meshd/internal/config"
)

func checkConfigCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "check-config [FILE]",
		Short: "Check a config file",
		Long: `Check FILE, or else ` + config.DefaultFile + `, and list each mistake with its
line. It changes nothing, and needs no privilege beyond reading the file and any
mesh key that it names.

A weak mesh key, or listen without one, draws a warning, which does not change
the exit status.`,
		Example: "  meshd check-config\n  meshd check-config new.toml",
		Args: func(command *cobra.Command, args []string) error {
			return takes()(command, args[min(1, len(args)):])
		},
		RunE: func(command *cobra.Command, args []string) error {
			file := append(args, config.DefaultFile)[0]
			if file == "" {
				return usageError{errors.New("FILE is empty")}
			}
			settings, err := config.Load(config.Source{File: file})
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
			_, err = fmt.Fprintln(command.OutOrStdout(), file, verdict)
			return err
		},
	}
}
