package main

import (
	"encoding/json"
	"fmt"

	"github.com/spf13/cobra"

	"meshd/internal/config"
	"meshd/internal/doctor"
)

func doctorCommand() *cobra.Command {
	var source config.Source
	var socket string
	command := &cobra.Command{
		Use:   "doctor [flags] [IFACE...]",
		Short: "Check this host, and say how to fix what is wrong",
		Long: `Check privileges, the TUN device, the config, each interface's state and MTU,
each radio's mode, rfkill, cell, power saving and monitor support, the
firewall's forward policy, rp_filter and forwarding, and clashes with local
networks. If meshd is running, its warnings are listed too. Each finding
comes with its fix.

It changes nothing, and works whether or not meshd is running. It checks the
named interfaces, or else those in the config file, or else the daemon's. The
exit status is 1 if there is a problem; a warning does not count.`,
		Example: `  sudo meshd doctor
  sudo meshd doctor wlan0`,
	}
	command.Flags().StringVar(&source.File, "config", config.DefaultFile, "read settings from `FILE`; the default need not exist")
	asJSON := command.Flags().Bool("json", false, "print JSON")
	socketFlag(command, &socket)
	command.RunE = func(command *cobra.Command, interfaces []string) error {
		source.Optional, source.Interfaces = !command.Flags().Changed("config"), interfaces
		report, err := doctor.Examine(command.Context(), source, socket)
		if err != nil {
			return err
		}
		if *asJSON {
			encoder := json.NewEncoder(command.OutOrStdout())
			encoder.SetIndent("", "  ")
			err = encoder.Encode(report)
		} else {
			_, err = fmt.Fprint(command.OutOrStdout(), report)
		}
		if err != nil {
			return err
		}
		return report.Err()
	}
	return command
}
