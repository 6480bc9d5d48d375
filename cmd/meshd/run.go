package main

import (
	"errors"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"meshd/internal/config"
	"meshd/internal/daemon"
)

func runCommand() *cobra.Command {
	var options daemon.Options
	var metrics, join string
	command := &cobra.Command{
		Use:   "run [flags] [IFACE...]",
		Short: "Run a mesh node",
		Long: `Run a mesh node on the named interfaces, or else on those in the config file.
A name may be a pattern, such as "wlan*". An interface needs no address, and may
appear later. meshd needs root, or CAP_NET_ADMIN and CAP_NET_RAW.

With --join, meshd sets the radios up itself: it unblocks them, takes them from
NetworkManager or wpa_supplicant, and keeps them on an ad-hoc network. The keys
wifi.mode, wifi.channel and wifi.country say more. It leaves alone a radio that
carries the default route or an SSH session, unless wifi.take_in_use is true.

The keys listen and peers add links over UDP, and then no interface need be named.

"meshd reload" or SIGHUP reloads the config. SIGTERM and SIGINT tell the
neighbours, undo every change to the host, and exit.`,
		Example: `  sudo meshd run --join village wlan0
  sudo meshd run --join village --set wifi.mode=802.11s --set wifi.channel=6 wlan0
  sudo meshd run --address 10.77.0.1 wlan0 eth1
  sudo meshd run --set 'announce=["192.168.1.0/24"]' wlan0
  sudo meshd run --set share_uplink=true wlan0
  sudo meshd run --set peers=hub.example.org:7447 wlan0`,
		RunE: func(command *cobra.Command, interfaces []string) error {
			options.Config.Optional = !command.Flags().Changed("config")
			options.Config.Interfaces = interfaces
			if command.Flags().Changed("metrics") {
				options.Config.Metrics = &metrics
			}
			if command.Flags().Changed("join") {
				options.Config.Join = &join
			}
			return run(command, options)
		},
	}
	flags := command.Flags()
	flags.SortFlags = false
	flags.StringVar(&join, "join", "", "put the Wi-Fi interfaces on the network `NAME`, until meshd exits")
	_ = command.RegisterFlagCompletionFunc("join", cobra.NoFileCompletions) // it fails only for a flag that does not exist
	flags.StringVar(&options.Config.File, "config", config.DefaultFile, "read settings from `FILE`; the default need not exist")
	flags.StringVar(&options.StateDir, "state-dir", "/var/lib/meshd", "keep the node's key and trust in `DIR`")
	socketFlag(command, &options.Socket)
	flags.StringArrayVar(&options.Config.Addresses, "address", nil, "hold the address `IP`, not one derived from the key; repeatable")
	flags.StringVar(&metrics, "metrics", config.Default().Metrics, "serve /metrics on `ADDR`, or \"off\"")
	flags.StringArrayVar(&options.Config.Set, "set", nil, "override a config key with `KEY=VALUE`; repeatable")
	return command
}

func run(command *cobra.Command, options daemon.Options) error {
	tuneRuntime()
	ctx, stop := signal.NotifyContext(command.Context(), syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // a log reader that goes away must not kill the node
	options.Version, options.Log, options.Reload = buildVersion(), command.ErrOrStderr(), reload
	err := daemon.Run(ctx, options)
	if errors.Is(err, daemon.ErrNoInterface) {
		return usageError{err}
	}
	return err
}

// tuneRuntime suits a small heap and one busy goroutine, unless the environment says otherwise.
func tuneRuntime() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(1)
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(50)
	}
}
