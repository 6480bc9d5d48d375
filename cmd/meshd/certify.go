package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"meshd/internal/control"
	"meshd/internal/identity"
	"meshd/internal/state"
	"meshd/internal/wire"
)

// certified is TOML throughout, so that either part can be pasted with its comment.
const certified = `%[4]s# In the config of the node %[1]v:
cooperation.certificate = "%[2]s"

# In the config of every relay that is to honour it:
cooperation.authorities = ["%[3]v"]
`

func certifyCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "certify NODE",
		Short: "Issue a certificate that has a node always served",
		Long: `Sign a certificate with this node's key, and print the two lines of config that
put it to use. Relays that name this node as an authority never take the holder
for a foe. A certificate does not expire, and cannot be revoked.

NODE is the id that "meshd status" prints at the holder. If the daemon runs, it
may also be a name or an address, as for "meshd trace". Any node can take a name
that is free, so compare the id that is printed with the holder's.`,
		Args:              takes("NODE"),
		ValidArgsFunction: completeNode,
	}
	dir := command.Flags().String("state-dir", "/var/lib/meshd", "sign with the key in `DIR`")
	var socket string
	socketFlag(command, &socket)
	command.RunE = func(command *cobra.Command, args []string) error {
		subject, heading, err := findSubject(command.Context(), socket, args[0])
		if err != nil {
			return err
		}
		seed, err := state.ReadKey(*dir)
		if err != nil {
			return err
		}
		key := identity.NewKey(seed)
		certificate, err := key.Certify(subject).MarshalText()
		if err == nil {
			_, err = fmt.Fprintf(command.OutOrStdout(), certified, subject, certificate, key.ID(), heading)
		}
		return err
	}
	return command
}

// findSubject returns the node that is meant, and a comment that describes it. A whole id needs no daemon, and gets none.
func findSubject(ctx context.Context, socket, text string) (id wire.NodeID, comment string, err error) {
	isID := id.UnmarshalText([]byte(strings.ToLower(text))) == nil
	if isID && !id.IsZero() {
		return id, "", nil
	}
	notAnID := fmt.Sprintf("%q is not a node id; give the %d hexadecimal digits that \"meshd status\" prints", text, 2*len(id))
	if isID || text == "" {
		return id, "", usageError{errors.New(notAnID)}
	}
	snapshot, err := control.Ask(ctx, socket, control.Query{Find: text})
	if err != nil {
		return id, "", usageError{fmt.Errorf("%s\nnor can it be looked up: %w", notAnID, err)}
	}
	return snapshot.Nodes[0].ID, "# For " + snapshot.Nodes[0].Text() + ".\n", nil
}
