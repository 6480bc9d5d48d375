package firewall

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
)

// traceTable exists only during Trace.
var traceTable = &nftables.Table{Name: "meshd_trace", Family: nftables.TableFamilyINet}

const verdictCodeDrop = 0 // NF_DROP

// Trace calls send, and returns the rules and policies of nftables that dropped packets between the
// pairs meanwhile. Each Fix lets the packets within a mesh prefix through. Legacy iptables cannot be traced.
func (c *Conn) Trace(pairs []Pair, prefixes []netip.Prefix, send func()) ([]Drop, error) {
	return c.trace(pairs, func(keyword string, d Drop) string { return prefixFix(keyword, d, prefixes) }, send)
}

// trace is Trace with any fix, which is given the keyword of the table's family.
func (c *Conn) trace(pairs []Pair, fix func(keyword string, d Drop) string, send func()) ([]Drop, error) {
	fd, err := c.startTrace(pairs)
	if send(); err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	c.nft.DelTable(traceTable)
	err = c.commit()
	var drops []Drop
	underUfw := false
	buffer := make([]byte, 1<<13)
	for {
		n, readErr := unix.Read(fd, buffer)
		if readErr != nil {
			return drops, err
		}
		messages, _ := syscall.ParseNetlinkMessage(buffer[:n])
		for _, message := range messages {
			drop, keyword, dropped := parseTrace(message.Data)
			if underUfw = underUfw || strings.HasPrefix(drop.Chain, "ufw"); !dropped {
				continue
			}
			drop.underUfw = underUfw
			if drop.Fix = fix(keyword, drop); !slices.Contains(drops, drop) {
				drops = append(drops, drop)
			}
		}
	}
}

// startTrace returns a socket on which the kernel reports each rule that the pairs' packets meet.
func (c *Conn) startTrace(pairs []Pair) (fd int, err error) {
	if err := c.dial(); err != nil {
		return -1, err
	}
	if fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER); err != nil {
		return -1, err
	}
	const room = 4 << 20 // a large ruleset reports hundreds of steps
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, room)
	if err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: 1 << (unix.NFNLGRP_NFTRACE - 1)}); err == nil {
		chain := c.nft.AddChain(&nftables.Chain{
			Table: c.nft.AddTable(traceTable), Name: "probes", Type: nftables.ChainTypeFilter,
			Hooknum: nftables.ChainHookPrerouting, Priority: nftables.ChainPriorityRef(*nftables.ChainPriorityConntrackDefrag - 1),
		})
		for _, pair := range pairs {
			c.nft.AddRule(&nftables.Rule{Table: traceTable, Chain: chain, Exprs: append(matchPair(pair),
				&expr.Immediate{Register: 1, Data: []byte{1}}, &expr.Meta{Key: expr.MetaKeyNFTRACE, SourceRegister: true, Register: 1},
			)})
		}
		err = c.commit()
	}
	if err != nil {
		return -1, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// parseTrace reads one step of a trace, and reports whether it dropped the packet.
func parseTrace(message []byte) (drop Drop, keyword string, dropped bool) {
	const header = 4 // struct nfgenmsg, which starts with the table's family
	if len(message) < header {
		return Drop{}, "", false
	}
	attrs, err := netlink.NewAttributeDecoder(message[header:])
	if err != nil {
		return Drop{}, "", false
	}
	attrs.ByteOrder = binary.BigEndian
	for attrs.Next() {
		switch attrs.Type() {
		case unix.NFTA_TRACE_TABLE:
			drop.Table = attrs.String()
		case unix.NFTA_TRACE_CHAIN:
			drop.Chain = attrs.String()
		case unix.NFTA_TRACE_RULE_HANDLE:
			drop.Rule = attrs.Uint64()
		case unix.NFTA_TRACE_NFPROTO:
			drop.Family = rtnl.Family(attrs.Uint32()) // netfilter numbers the two as sockets do
		case unix.NFTA_TRACE_POLICY:
			dropped = attrs.Uint32() == verdictCodeDrop
		case unix.NFTA_TRACE_VERDICT:
			attrs.Nested(func(verdict *netlink.AttributeDecoder) error {
				for verdict.Next() {
					dropped = dropped || verdict.Type() == unix.NFTA_VERDICT_CODE && verdict.Uint32() == verdictCodeDrop
				}
				return nil
			})
		}
	}
	kind, seesIP := ipTables[nftables.TableFamily(message[0])]
	return drop, kind.keyword, dropped && seesIP && attrs.Err() == nil
}

// prefixFix returns a command that accepts the mesh's packets ahead of what dropped one.
func prefixFix(keyword string, d Drop, prefixes []netip.Prefix) string {
	i := slices.IndexFunc(prefixes, func(p netip.Prefix) bool { return rtnl.FamilyOf(p.Addr()) == d.Family })
	if i < 0 {
		return ""
	}
	mesh := prefixes[i]
	byIptables := keyword != "inet" && d.Table == "filter"
	switch header := map[rtnl.Family]string{rtnl.IPv4: "ip", rtnl.IPv6: "ip6"}[d.Family]; {
	case byIptables && strings.HasPrefix(d.Chain, "ufw"):
		return fmt.Sprintf("ufw route allow from %[1]v to %[1]v", mesh)
	case byIptables && (d.Chain == "FORWARD" || strings.HasPrefix(d.Chain, "DOCKER")):
		return fmt.Sprintf("%stables -I %s -s %[3]v -d %[3]v -j ACCEPT", header, d.Chain, mesh)
	default:
		return fmt.Sprintf("nft insert rule %s %s %s %[4]s saddr %[5]v %[4]s daddr %[5]v accept", keyword, d.Table, d.Chain, header, mesh)
	}
}
