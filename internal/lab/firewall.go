package lab

import (
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Masquerade gives packets that leave through this end its address, as a
// gateway does on its uplink.
func (e *WireEnd) Masquerade() error {
	name := make([]byte, unix.IFNAMSIZ)
	copy(name, e.Name)
	nft := new(nftables.Conn)
	chain := nft.AddChain(&nftables.Chain{
		Table: nft.AddTable(&nftables.Table{Name: "nat", Family: nftables.TableFamilyINet}),
		Name:  "postrouting", Type: nftables.ChainTypeNAT,
		Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityNATSource,
	})
	masquerade := all(loadMeta(expr.MetaKeyOIFNAME), equals(name...), rule{&expr.Masq{}})
	nft.AddRule(&nftables.Rule{Table: chain.Table, Chain: chain, Exprs: masquerade})
	return e.host.failed("masquerade on "+e.Name, e.host.Do(nft.Flush))
}

// BlockForwarding sets the policy of the host's FORWARD chains to drop, as
// Docker does.
func (h *Host) BlockForwarding() error { return h.setForwardPolicy(nftables.ChainPolicyDrop) }

// AllowForwarding undoes BlockForwarding.
func (h *Host) AllowForwarding() error { return h.setForwardPolicy(nftables.ChainPolicyAccept) }

func (h *Host) setForwardPolicy(policy nftables.ChainPolicy) error {
	nft := new(nftables.Conn)
	for _, family := range []nftables.TableFamily{nftables.TableFamilyIPv4, nftables.TableFamilyIPv6} {
		nft.AddChain(&nftables.Chain{
			Table: nft.AddTable(&nftables.Table{Name: "filter", Family: family}),
			Name:  "FORWARD", Type: nftables.ChainTypeFilter, Policy: &policy,
			Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityFilter,
		})
	}
	return h.failed("set the FORWARD policy", h.Do(nft.Flush))
}
