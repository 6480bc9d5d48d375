package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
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
		seed, err := readKey(*dir)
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

// readKey opens a directory that only links to the key, since a daemon may hold the real one's lock.
func readKey(dir string) (identity.Seed, error) {
	key, err := filepath.Abs(filepath.Join(dir, "key"))
	if err == nil {
		_, err = os.Stat(key)
	}
	if err != nil {
		return identity.Seed{}, fmt.Errorf("cannot read the key: %w; run this with sudo where meshd has run, or give --state-dir", err)
	}
	scratch, err := os.MkdirTemp("", "meshd")
	if err != nil {
		return identity.Seed{}, err
	}
	defer os.RemoveAll(scratch)
	linked, err := state.Open(scratch)
	if err != nil {
		return identity.Seed{}, err
	}
	defer linked.Close()
	if err := os.Symlink(key, linked.Path("key")); err != nil {
		return identity.Seed{}, err
	}
	seed, _, err := linked.Key()
	if err != nil {
		return identity.Seed{}, errors.New(strings.ReplaceAll(err.Error(), linked.Path("key"), key))
	}
	return seed, nil
}
