package firewall

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"meshd/internal/wire"
)

// Access says whose plain IP packets this node serves, by the MAC that sent them.
type Access struct {
	// Closed turns away every sender outside Allowed: its packets are neither
	// forwarded nor delivered to this node's mesh addresses.
	Closed  bool
	Allowed []wire.MAC
	// Denied senders can still reach this node, but nothing beyond it.
	Denied []wire.MAC
	// EncryptedOnly turns away every plain packet for this node's mesh addresses. Others' are still forwarded.
	EncryptedOnly bool
}

// ACL is an access control list: an Access, with the ports and addresses to which it applies.
type ACL struct {
	Access
	Ports     []int // interface indexes
	Addresses []netip.Addr
	Probes    []Pair // packets between these ends are the node's own, whatever their MAC
}

// Pair is the two ends of a packet.
type Pair struct{ Src, Dst netip.Addr }

// Restricts reports whether any packet is turned away.
func (a Access) Restricts() bool { return a.Closed || len(a.Denied) > 0 || a.EncryptedOnly }

// Blocked counts the packets that the ACL has dropped.
type Blocked struct {
	Outsiders   uint64 // from outside Allowed
	Denied      uint64
	Unencrypted uint64
}

// portsSet is the name of the nftables set of ports, as "nft list ruleset" shows it.
const portsSet = "radios"

const outsidersCounter, deniedCounter, unencryptedCounter = "outsiders", "denied", "unencrypted"

var table = &nftables.Table{Name: "meshd", Family: nftables.TableFamilyINet}

// SetACL applies acl in one transaction. The table exists only while acl turns
// someone away. After an error Repair tries again.
func (c *Conn) SetACL(acl ACL) error {
	wasUsed := c.acl.Restricts() || c.installed != nil
	c.acl = acl
	switch {
	case acl.Restricts():
		// The new reference must not take in someone else's edits.
		if repaired, err := c.repairACL(); repaired || err != nil {
			return err
		}
		return c.install(false)
	case wasUsed:
		return c.remove(table)
	default:
		return nil
	}
}

// install writes the whole ACL. Unless it starts afresh, the counters run on.
func (c *Conn) install(afresh bool) error {
	c.installed = nil
	if afresh {
		c.queueRemoval()
	}
	c.nft.AddTable(table)
	for _, name := range []string{outsidersCounter, deniedCounter, unencryptedCounter} {
		c.nft.AddObj(&nftables.CounterObj{Table: table, Name: name})
	}
	var ports []nftables.SetElement
	for _, index := range c.acl.Ports {
		ports = append(ports, nftables.SetElement{Key: binary.NativeEndian.AppendUint32(nil, uint32(index))})
	}
	if err := errors.Join(
		c.queueSet(portsSet, nftables.TypeIFIndex, ports),
		c.queueSet("allowed", nftables.TypeEtherAddr, macElements(c.acl.Allowed)),
		c.queueSet("denied", nftables.TypeEtherAddr, macElements(c.acl.Denied)),
	); err != nil {
		c.Close()
		return fmt.Errorf("build the nftables table %s: %w", table.Name, err)
	}
	var forward, input [][]expr.Any
	if c.acl.Closed {
		outsider := dropSender(expr.Lookup{SetName: "allowed", Invert: true}, outsidersCounter)
		for _, probe := range c.acl.Probes {
			forward = append(forward, all(matchPair(probe), accept))
		}
		forward = append(forward, outsider)
		for _, addr := range c.acl.Addresses {
			input = append(input, append(to(host(addr)), outsider...))
		}
	}
	if c.acl.EncryptedOnly {
		for _, addr := range c.acl.Addresses {
			input = append(input, append(to(host(addr)), dropFromPorts(unencryptedCounter)...))
		}
	}
	forward = append(forward, dropSender(expr.Lookup{SetName: "denied"}, deniedCounter))
	c.queueChain(table, chain{name: "forward", hook: nftables.ChainHookForward, rules: forward})
	c.queueChain(table, chain{name: "input", hook: nftables.ChainHookInput, rules: input})
	err := c.commit()
	if err == nil {
		c.installed, err = c.read(table)
	}
	return err
}

// queueRemoval deletes the table whether or not it exists.
func (c *Conn) queueRemoval() {
	c.earlier, c.latest = c.Blocked(), Blocked{}
	c.nft.DelTable(c.nft.AddTable(table))
}

func macElements(macs []wire.MAC) []nftables.SetElement {
	elements := make([]nftables.SetElement, len(macs))
	for i := range macs {
		elements[i].Key = macs[i][:]
	}
	return elements
}

func (c *Conn) queueSet(name string, key nftables.SetDatatype, elements []nftables.SetElement) error {
	const perMessage = 1024 // a netlink attribute holds 64 KiB
	set := &nftables.Set{Table: table, Name: name, KeyType: key}
	if key == nftables.TypeIFIndex {
		set.KeyByteOrder = binaryutil.NativeEndian // for nft(8) to print names
	}
	err := c.nft.AddSet(set, nil)
	c.nft.FlushSet(set)
	for chunk := range slices.Chunk(elements, perMessage) {
		err = errors.Join(err, c.nft.SetAddElements(set, chunk))
	}
	return err
}

// dropSender is "iif @radios ether saddr @set counter name ... drop".
func dropSender(sender expr.Lookup, counter string) []expr.Any {
	sender.SourceRegister = 1
	return dropFromPorts(counter,
		&expr.Meta{Key: expr.MetaKeyIIFTYPE, Register: 1},
		&expr.Cmp{Register: 1, Data: binary.NativeEndian.AppendUint16(nil, unix.ARPHRD_ETHER)},
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Offset: 6, Len: 6},
		&sender,
	)
}

// dropFromPorts is "iif @radios ... counter name ... drop".
func dropFromPorts(counter string, match ...expr.Any) []expr.Any {
	return slices.Concat(
		[]expr.Any{&expr.Meta{Key: expr.MetaKeyIIF, Register: 1}, &expr.Lookup{SourceRegister: 1, SetName: portsSet}},
		match,
		count(counter), discard,
	)
}

// Blocked returns totals that never fall. While the table cannot be read, they
// stand still.
func (c *Conn) Blocked() Blocked {
	if c.acl.Restricts() || c.installed != nil {
		c.readCounters()
	}
	return Blocked{
		Outsiders: c.earlier.Outsiders + c.latest.Outsiders, Denied: c.earlier.Denied + c.latest.Denied,
		Unencrypted: c.earlier.Unencrypted + c.latest.Unencrypted,
	}
}

func (c *Conn) readCounters() {
	if c.dial() != nil {
		return
	}
	objects, _ := c.nft.GetObjects(table)
	for _, object := range objects {
		switch counter, ok := object.(*nftables.CounterObj); {
		case ok && counter.Name == outsidersCounter:
			c.latest.Outsiders = max(c.latest.Outsiders, counter.Packets)
		case ok && counter.Name == deniedCounter:
			c.latest.Denied = max(c.latest.Denied, counter.Packets)
		case ok && counter.Name == unencryptedCounter:
			c.latest.Unencrypted = max(c.latest.Unencrypted, counter.Packets)
		}
	}
}
