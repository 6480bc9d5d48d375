// Package firewall keeps meshd's own nftables tables, and finds other people's
// firewalls that would stop this node from relaying or from sharing its uplink.
package firewall

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// ErrUnsupported means that the kernel has no nftables.
var ErrUnsupported = errors.New("this kernel has no nftables; load the nf_tables module, or use a kernel built with CONFIG_NF_TABLES_INET")

// Conn is a kept-open connection to nftables. Its zero value is ready to use,
// and connects when it first has to.
type Conn struct {
	nft  *nftables.Conn
	port uint32

	acl       ACL
	installed *ruleset // as the kernel reported it; nil while there is no table
	// The kernel's counters start again whenever the table is re-created.
	earlier, latest Blocked

	gateway          *Gateway
	gatewayInstalled *ruleset
}

func (c *Conn) dial() error {
	if c.nft != nil {
		return nil
	}
	nft, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(socket *netlink.Conn) error {
		c.port = socket.PID()
		return nil
	}))
	if err == nil {
		c.nft = nft
		_, err = nft.ListTablesOfFamily(table.Family)
	}
	if err == nil {
		return nil
	}
	c.Close()
	// Without nfnetlink there is no socket. Without nf_tables it refuses every request.
	if errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EOPNOTSUPP) {
		return ErrUnsupported
	}
	return fmt.Errorf("open nftables: %w", err)
}

// Port returns the netlink port that notifications of this Conn's changes carry.
func (c *Conn) Port() (uint32, error) {
	err := c.dial()
	return c.port, err
}

// chain is a base chain. Its kind is "filter" unless it has another.
type chain struct {
	name     string
	kind     nftables.ChainType
	hook     *nftables.ChainHook
	priority nftables.ChainPriority
	rules    []rule
}

func (c *Conn) queueChain(t *nftables.Table, wanted chain) {
	added := c.nft.AddChain(&nftables.Chain{
		Table: t, Name: wanted.name, Type: cmp.Or(wanted.kind, nftables.ChainTypeFilter), Hooknum: wanted.hook, Priority: &wanted.priority,
	})
	c.nft.FlushChain(added)
	for _, r := range wanted.rules {
		c.nft.AddRule(&nftables.Rule{Table: t, Chain: added, Exprs: r})
	}
}

// commit sends the queued changes as one transaction.
func (c *Conn) commit() error {
	if err := c.nft.Flush(); err != nil {
		c.Close() // unread acknowledgements would pass for the next request's
		return fmt.Errorf("change meshd's nftables tables: %w", err)
	}
	return nil
}

// Close releases the socket, and leaves the table to Sweep.
func (c *Conn) Close() {
	if c.nft != nil {
		_ = c.nft.CloseLasting()
		c.nft = nil
	}
}
