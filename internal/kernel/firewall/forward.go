package firewall

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
)

// Drop is a firewall's rule or policy that drops what this node should relay.
type Drop struct {
	Family       rtnl.Family
	Table, Chain string
	Rule         uint64 // its handle, or 0 for the chain's policy
	Port         string // if it is known to concern one
	// Fix is a command that lets the packets through.
	Fix string

	underUfw bool // the packet passed a chain of ufw's on its way
}

// Culprit names the rule.
func (d Drop) Culprit() string {
	if d.Rule == 0 {
		return fmt.Sprintf("the policy of chain %s in the firewall table %s", d.Chain, d.Table)
	}
	return fmt.Sprintf("the rule with handle %d of chain %s in the firewall table %s", d.Rule, d.Chain, d.Table)
}

func iptables(family rtnl.Family) string {
	if family == rtnl.IPv6 {
		return "ip6tables"
	}
	return "iptables"
}

func iptablesFix(family rtnl.Family, variant, port string) string {
	return fmt.Sprintf("%s%s -I FORWARD -i %s -j ACCEPT", iptables(family), variant, port)
}

// ipTables lists the kinds of table that see forwarded IP.
var ipTables = map[nftables.TableFamily]struct {
	keyword  string
	families []rtnl.Family
}{
	nftables.TableFamilyIPv4: {"ip", []rtnl.Family{rtnl.IPv4}},
	nftables.TableFamilyIPv6: {"ip6", []rtnl.Family{rtnl.IPv6}},
	nftables.TableFamilyINet: {"inet", []rtnl.Family{rtnl.IPv4, rtnl.IPv6}},
}

// ForwardDropped finds the forward chains, in nftables and in legacy iptables,
// that have the policy drop and no rule that accepts a port's packets. A rule
// counts if it names the port, whatever else it asks for, or if it accepts
// everything. Rules that drop or reject are not examined, so this is only a guess.
func (c *Conn) ForwardDropped(ports []rtnl.Link) ([]Drop, error) {
	drops := legacyDrops(ports)
	if err := c.dial(); errors.Is(err, ErrUnsupported) {
		return drops, nil
	} else if err != nil {
		return drops, err
	}
	chains, err := c.nft.ListChains()
	if err != nil {
		return drops, fmt.Errorf("list the nftables chains: %w", err)
	}
	for _, chain := range chains {
		kind, seesIP := ipTables[chain.Table.Family]
		if !seesIP || !dropsForwarded(chain) || c.dormant(chain.Table) {
			continue
		}
		for _, port := range ports {
			search := acceptSearch{nft: c.nft, table: chain.Table, port: port, visited: map[visit]bool{}}
			accepted, err := search.chain(visit{chain: chain.Name, everything: true})
			if err != nil {
				return drops, fmt.Errorf("read the nftables table %s: %w", chain.Table.Name, err)
			}
			if accepted {
				continue
			}
			for _, family := range kind.families {
				fix := fmt.Sprintf("nft insert rule %s %s %s iifname %s accept", kind.keyword, chain.Table.Name, chain.Name, port.Name)
				if len(kind.families) == 1 && chain.Table.Name == "filter" && chain.Name == "FORWARD" {
					fix = iptablesFix(family, "", port.Name)
				}
				drops = append(drops, Drop{Family: family, Table: chain.Table.Name, Chain: chain.Name, Port: port.Name, Fix: fix})
			}
		}
	}
	return drops, nil
}

func dropsForwarded(chain *nftables.Chain) bool {
	onForwardHook := chain.Hooknum != nil && *chain.Hooknum == *nftables.ChainHookForward
	return onForwardHook && chain.Policy != nil && *chain.Policy == nftables.ChainPolicyDrop
}

func (c *Conn) dormant(t *nftables.Table) bool {
	found, err := c.nft.ListTableOfFamily(t.Name, t.Family)
	// The library decodes the flags in the machine's byte order.
	return err == nil && binary.BigEndian.Uint32(binary.NativeEndian.AppendUint32(nil, found.Flags))&unix.NFT_TABLE_F_DORMANT != 0
}

// acceptSearch follows jumps in search of a rule that accepts a port's packets.
type acceptSearch struct {
	nft     *nftables.Conn
	table   *nftables.Table
	port    rtnl.Link
	visited map[visit]bool
}

// visit is a chain, and what the rules that led there asked of a packet.
type visit struct {
	chain      string
	named      bool // one of them named the port
	everything bool // none of them had a condition
}

func (s *acceptSearch) chain(v visit) (accepted bool, err error) {
	if s.visited[v] {
		return false, nil
	}
	s.visited[v] = true
	rules, err := s.nft.GetRules(s.table, &nftables.Chain{Name: v.chain})
	for _, rule := range rules {
		if accepted, err := s.rule(rule.Exprs, v); accepted || err != nil {
			return accepted, err
		}
	}
	return false, err
}

func (s *acceptSearch) rule(exprs []expr.Any, v visit) (accepted bool, err error) {
	for i, e := range exprs {
		switch e := e.(type) {
		case *expr.Counter, *expr.Log:
		case *expr.Verdict:
			if e.Kind == expr.VerdictJump || e.Kind == expr.VerdictGoto {
				v.chain = e.Chain
				return s.chain(v)
			}
			return e.Kind == expr.VerdictAccept && (v.named || v.everything), nil
		case *expr.Meta:
			v.everything = false
			v.named = v.named || (i+1 < len(exprs) && s.names(e.Key, exprs[i+1]))
		default:
			v.everything = false
		}
	}
	return false, nil
}

// names reports whether test, applied to the loaded key, picks out the port.
func (s *acceptSearch) names(key expr.MetaKey, test expr.Any) bool {
	var value []byte
	switch key {
	case expr.MetaKeyIIFNAME, expr.MetaKeyOIFNAME:
		value = paddedName(s.port.Name)
	case expr.MetaKeyIIF, expr.MetaKeyOIF:
		value = binary.NativeEndian.AppendUint32(nil, uint32(s.port.Index))
	default:
		return false
	}
	switch test := test.(type) {
	case *expr.Cmp:
		// A wildcard such as wlan* compares fewer bytes.
		return test.Op == expr.CmpOpEq && bytes.HasPrefix(value, test.Data)
	case *expr.Lookup:
		elements, _ := s.nft.GetSetElements(&nftables.Set{Table: s.table, Name: test.SetName}) // an unreadable set names nobody
		return !test.Invert && slices.ContainsFunc(elements, func(e nftables.SetElement) bool { return bytes.Equal(e.Key, value) })
	default:
		return false
	}
}

func paddedName(name string) []byte {
	padded := make([]byte, unix.IFNAMSIZ)
	copy(padded, name)
	return padded
}
