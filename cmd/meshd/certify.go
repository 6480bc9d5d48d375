package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"meshd/internal/identity"
	"meshd/internal/state"
	"meshd/internal/wire"
)

// certified is TOML throughout, so that either part can be pasted with its comment.
const certified = `# In the config of the node %[1]v:
cooperation.certificate = "%[2]s"

# In the config of every relay that is to honour it:
cooperation.authorities = ["%[3]v"]
`

func certifyCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "certify NODE-ID",
		Short: "Issue a certificate that has a node always served",
		Long: `Sign a certificate with this node's key, and print the two lines of config that
put it to use. Relays that name this node as an authority never take the holder
for a foe. A certificate does not expire, and cannot be revoked.

NODE-ID is what "meshd status" prints at the holder. The daemon may be running.`,
		Args: takes("NODE-ID"),
	}
	dir := command.Flags().String("state-dir", "/var/lib/meshd", "sign with the key in `DIR`")
	command.RunE = func(command *cobra.Command, args []string) error {
		var subject wire.NodeID
		if subject.UnmarshalText([]byte(strings.ToLower(args[0]))) != nil || subject.IsZero() {
			return usageError{fmt.Errorf("%q is not a node id; give the %d hexadecimal digits that \"meshd status\" prints", args[0], 2*len(subject))}
		}
		seed, err := state.ReadKey(*dir)
		if err != nil {
			return err
		}
		key := identity.NewKey(seed)
		certificate, err := key.Certify(subject).MarshalText()
		if err == nil {
			_, err = fmt.Fprintf(command.OutOrStdout(), certified, subject, certificate, key.ID())
		}
		return err
	}
	return command
}
