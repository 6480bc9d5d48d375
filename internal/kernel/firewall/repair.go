package firewall

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/google/nftables"
)

// ruleset is everything in one of meshd's tables that decides a packet's fate.
type ruleset struct {
	flags    uint32
	chains   []*nftables.Chain
	rules    []*nftables.Rule
	elements []string // sorted, each after its set's name
}

// Repair rebuilds the tables that are no longer as SetACL and SetGateway left them, and reports whether it had to.
func (c *Conn) Repair() (repaired bool, err error) {
	acl, aclErr := c.repairACL()
	gateway, gatewayErr := c.repairGateway()
	return acl || gateway, errors.Join(aclErr, gatewayErr)
}

func (c *Conn) repairACL() (repaired bool, err error) {
	if !c.acl.Restricts() {
		if c.installed == nil {
			return false, nil
		}
		err := c.remove(table)
		return err == nil, err
	}
	if err := c.dial(); err != nil || c.intact(table, c.installed) {
		return false, err
	}
	err = c.install(true)
	return err == nil, err
}

// intact reports whether a table is as it was installed. One that cannot be read has been changed, too.
func (c *Conn) intact(t *nftables.Table, installed *ruleset) bool {
	if c.dial() != nil {
		return false
	}
	found, err := c.read(t)
	return err == nil && found != nil && reflect.DeepEqual(found, installed)
}

// Sweep removes meshd's tables, whoever made them.
func (c *Conn) Sweep() error { return c.remove(table, gatewayTable, traceTable) }

// remove deletes those of the tables that exist, in one transaction.
func (c *Conn) remove(tables ...*nftables.Table) error {
	if err := c.dial(); errors.Is(err, ErrUnsupported) {
		return nil
	} else if err != nil {
		return err
	}
	for _, t := range tables {
		switch found, err := c.findTable(t); {
		case err != nil:
			c.Close() // which forgets what is queued
			return err
		case found == nil:
		case t == table:
			c.queueRemoval()
		default:
			c.nft.DelTable(t)
		}
	}
	err := c.commit()
	if err == nil && slices.Contains(tables, table) {
		c.installed = nil
	}
	return err
}

func (c *Conn) findTable(table *nftables.Table) (*nftables.Table, error) {
	tables, err := c.nft.ListTablesOfFamily(table.Family)
	if err != nil {
		return nil, fmt.Errorf("list the nftables tables: %w", err)
	}
	if i := slices.IndexFunc(tables, func(t *nftables.Table) bool { return t.Name == table.Name }); i >= 0 {
		return tables[i], nil
	}
	return nil, nil
}

// read returns nil if there is no table.
func (c *Conn) read(table *nftables.Table) (*ruleset, error) {
	found, err := c.findTable(table)
	if found == nil {
		return nil, err
	}
	r := &ruleset{flags: found.Flags}
	chains, err := c.nft.ListChainsOfTableFamily(table.Family)
	errs := []error{err}
	for _, chain := range chains {
		if chain.Table.Name == table.Name {
			rules, err := c.nft.GetRules(table, chain)
			r.chains, r.rules, errs = append(r.chains, chain), append(r.rules, rules...), append(errs, err)
		}
	}
	sets, err := c.nft.GetSets(table)
	errs = append(errs, err)
	for _, set := range sets {
		elements, err := c.nft.GetSetElements(set)
		errs = append(errs, err)
		for _, element := range elements {
			r.elements = append(r.elements, set.Name+" "+string(element.Key))
		}
	}
	if err := errors.Join(errs...); err != nil {
		return nil, fmt.Errorf("read the nftables table %s: %w", table.Name, err)
	}
	slices.Sort(r.elements)
	return r, nil
}
