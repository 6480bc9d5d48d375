package main

import (
	"github.com/spf13/cobra"

	"meshd/internal/daemon"
)

func cleanupCommand() *cobra.Command {
	var socket string
	command := &cobra.Command{
		Use:   "cleanup",
		Short: "Undo what a killed daemon left on the host",
		Long: `Remove the routes, rules, firewall table, monitor interfaces and socket that a
killed daemon left, and restore the sysctls and radios that it changed. This is
for a service manager to run after the daemon ends. It refuses while one is running.`,
		Hidden: true,
		Args:   takes(),
		RunE:   func(*cobra.Command, []string) error { return daemon.Cleanup(socket) },
	}
	socketFlag(command, &socket)
	return command
}
