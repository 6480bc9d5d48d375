package kernel

import (
	"errors"
	"fmt"
	"slices"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
)

// Repair compares the kernel with the desired state, repairs the differences and
// describes each. It goes on after an error, and returns them all.
//
// Call it when the Watcher fires, and now and then besides: the kernel
// announces changes to only some sysctls.
func (h *Host) Repair() (repaired []string, err error) {
	r := h.reconcile(h.syncACL, h.syncTun, h.syncSysctls, h.syncAddressesAndRoutes, h.Forwarding.followHost, h.syncRules, h.Forwarding.syncFilters,
		h.syncMulticast)
	return r.repaired, r.err
}

func (h *Host) syncACL(r *reconciler) {
	if repaired, err := h.firewall.Repair(); repaired || err != nil {
		r.did("rebuilt an nftables table of meshd's", err)
	}
}

func (h *Host) reconcile(steps ...func(*reconciler)) *reconciler {
	r := &reconciler{conn: h.conn}
	for _, step := range steps {
		step(r)
	}
	return r
}

// apply brings some parts of the kernel into line after the desired state has changed.
func (h *Host) apply(steps ...func(*reconciler)) error { return h.reconcile(steps...).err }

// reconciler makes the kernel match a list, and keeps a record. It always adds
// before it removes, and removes nothing unless its dump was complete.
type reconciler struct {
	conn     *rtnl.Conn
	repaired []string
	err      error
}

func (r *reconciler) failed(err error) bool {
	if err != nil {
		r.err = errors.Join(r.err, err)
	}
	return err != nil
}

// errSkipped is for a change that was not made, and that is reported elsewhere.
var errSkipped = errors.New("skipped")

func (r *reconciler) did(what string, err error) {
	if !errors.Is(err, errSkipped) && !r.failed(err) {
		r.repaired = append(r.repaired, what)
	}
}

// object is something of meshd's in the kernel.
type object interface {
	rtnl.Route | rtnl.Rule | rtnl.Neighbour | rtnl.Filter
	fmt.Stringer
}

// converge installs and removes until found has become wanted. Installing an
// object replaces the one in the same slot.
func converge[T object](r *reconciler, found, wanted []T, slot func(T) T, install, remove func(T) error) {
	present := make(map[T]bool, len(found))
	for _, item := range found {
		present[item] = true
	}
	filled := make(map[T]bool, len(wanted))
	for _, item := range wanted {
		filled[slot(item)] = true
		if !present[item] {
			r.did("restored the "+item.String(), install(item))
		}
	}
	for _, item := range slices.Backward(found) {
		if !filled[slot(item)] {
			r.did("removed the stray "+item.String(), remove(item))
		}
	}
}

func (r *reconciler) routes(wanted []rtnl.Route) {
	if found, err := r.conn.Routes(MeshTable, ReplyTable); !r.failed(err) {
		slot := func(route rtnl.Route) rtnl.Route { return rtnl.Route{Table: route.Table, Dst: route.Dst} }
		converge(r, found, wanted, slot, r.conn.ReplaceRoute, r.conn.DeleteRoute)
	}
}

func (r *reconciler) neighbours(wanted []rtnl.Neighbour) {
	if found, err := r.conn.Neighbours(); !r.failed(err) {
		slot := func(n rtnl.Neighbour) rtnl.Neighbour {
			n.MAC = wire.MAC{}
			return n
		}
		converge(r, found, wanted, slot, r.conn.ReplaceNeighbour, r.conn.DeleteNeighbour)
	}
}

// rules goes on until nothing is left to do, since removing a rule can take a
// narrower one in its place. The wider one then stands in until the next round.
func (r *reconciler) rules(family rtnl.Family, wanted func(rtnl.Policy) []rtnl.Rule) {
	slot := func(rule rtnl.Rule) rtnl.Rule { return rule }
	for round := 0; ; round++ {
		policy, err := r.conn.Policy(family)
		if errors.Is(err, rtnl.ErrNoRules) && len(wanted(policy)) == 0 || r.failed(err) {
			return
		}
		rules, removed := wanted(policy), false
		converge(r, policy.Own, rules, slot, r.conn.AddRule, func(rule rtnl.Rule) error {
			err := r.conn.DeleteRule(rule)
			removed = removed || err == nil
			return err
		})
		if !removed || round >= len(rules) {
			return
		}
	}
}
