package firewall

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/google/nftables"
)

// CheckUnfiltered returns an error if a firewall other than meshd's own could see the IPv4 packets
// that the host forwards, if only to count them, or if that cannot be ruled out.
func (c *Conn) CheckUnfiltered() error {
	tables, err := os.ReadFile("/proc/thread-self/net/" + legacyLayouts[0].list)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if len(tables) > 0 {
		return errors.New("legacy iptables is in use")
	}
	if err := c.dial(); errors.Is(err, ErrUnsupported) {
		return nil
	} else if err != nil {
		return err
	}
	chains, err := c.nft.ListChains()
	if err != nil {
		return fmt.Errorf("list the nftables chains: %w", err)
	}
	if i := slices.IndexFunc(chains, seesForwardedIPv4); i >= 0 {
		return fmt.Errorf("the chain %s in the firewall table %s sees forwarded packets", chains[i].Name, chains[i].Table.Name)
	}
	return nil
}

// seesForwardedIPv4 leaves out the chains for sharing the uplink, which do nothing to packets between two mesh addresses.
func seesForwardedIPv4(chain *nftables.Chain) bool {
	if chain.Hooknum == nil || chain.Table.Name == gatewayTable.Name {
		return false
	}
	switch chain.Table.Family {
	case nftables.TableFamilyIPv4, nftables.TableFamilyINet:
		return *chain.Hooknum != *nftables.ChainHookInput && *chain.Hooknum != *nftables.ChainHookOutput
	case nftables.TableFamilyNetdev:
		return true
	default:
		return false
	}
}
