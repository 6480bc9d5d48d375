package main

import (
	"cmp"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// version is set by a release build: -ldflags "-X main.version=1.2.3".
var version string

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "(devel)" {
		return cmp.Or(version, info.Main.Version, "devel")
	}
	return cmp.Or(version, "devel")
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  takes(),
		RunE: func(command *cobra.Command, _ []string) error {
			_, err := fmt.Fprintf(command.OutOrStdout(), "meshd %s (%s, %s/%s)\n", buildVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return err
		},
	}
}

// addVersionFlag stands in for cobra's own flag, whose text can be changed only through text/template.
// That package makes the linker keep every exported method, which costs each node 3.5 MiB of memory.
func addVersionFlag(root *cobra.Command) {
	asked, help := root.Flags().BoolP("version", "v", false, "version for meshd"), root.HelpFunc()
	root.SetHelpFunc(func(command *cobra.Command, args []string) { // the root has no Run, so it always ends here
		if *asked {
			fmt.Fprintln(command.OutOrStdout(), "meshd", buildVersion())
		} else {
			help(command, args)
		}
	})
}
