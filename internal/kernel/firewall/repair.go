package firewall

import (
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/google/nftables"
)

// ruleset is everything in meshd's table that decides a packet's fate.
type ruleset struct {
	flags    uint32
	chains   []*nftables.Chain
	rules    []*nftables.Rule
	elements []string // sorted, each after its set's name
}

// Repair rebuilds the table if it is no longer as SetACL left it, and reports
// whether it had to.
func (c *Conn) Repair() (repaired bool, err error) {
	if !c.acl.restricts() {
		if c.installed == nil {
			return false, nil
		}
		err := c.Sweep()
		return err == nil, err
	}
	if err := c.dial(); err != nil {
		return false, err
	}
	// A table that cannot be read has been changed, too.
	if found, err := c.read(); err == nil && found != nil && reflect.DeepEqual(found, c.installed) {
		return false, nil
	}
	err = c.install(true)
	return err == nil, err
}

// Sweep removes meshd's tables, whoever made them.
func (c *Conn) Sweep() error {
	if err := c.dial(); errors.Is(err, ErrUnsupported) {
		return nil
	} else if err != nil {
		return err
	}
	found, err := c.findTable()
	if err != nil {
		return err
	}
	if found != nil {
		c.queueRemoval()
	}
	if _, err := c.nft.ListTableOfFamily(traceTable.Name, traceTable.Family); err == nil {
		c.nft.DelTable(traceTable)
	}
	err = c.commit()
	if err == nil {
		c.installed = nil
	}
	return err
}

func (c *Conn) findTable() (*nftables.Table, error) {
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
func (c *Conn) read() (*ruleset, error) {
	found, err := c.findTable()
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
