// Package kernel makes the network stack do what meshd wants. A Host holds the
// desired state, applies each change to it at once, and can repair whatever
// others undo. The subpackages poll, ether and uplink have the rest of the
// daemon's I/O.
//
// "mesh0" stands for the main TUN, which has another name if that one is taken.
//
// Everything works on the network namespace of the calling thread.
package kernel

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"meshd/internal/kernel/firewall"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
)

// Config is the state that a Host starts with.
type Config struct {
	// Prefixes are the mesh's address ranges, of either family.
	Prefixes []netip.Prefix
	// Addresses go on mesh0.
	Addresses []netip.Addr
	// Reserved are names that the TUNs leave free, for interfaces that may appear later.
	Reserved []string
	// MTU is mesh0's. 0 means 1500.
	MTU int
	// Journal is the file, under /run, that keeps the original sysctls through
	// a kill. Each network namespace needs its own. Empty means none.
	Journal string
}

// Host is meshd's share of one network namespace. It is not safe for
// concurrent use.
//
// A change that the kernel refuses is returned as an error but stays desired,
// and Repair tries it again. Bad arguments change nothing.
type Host struct {
	Forwarding Forwarding
	Sharing    Sharing

	conn     *rtnl.Conn
	firewall firewall.Conn
	journal  *sysctl.Journal
	tun      Tun
	tuns     []*Tun // those of the marks, and then tun
	reserved []string
	closed   bool

	prefixes    []netip.Prefix
	addresses   []netip.Addr
	mtu         int
	ports       map[int]*port
	routes      map[netip.Addr]route
	diverted    map[netip.Addr]bool
	tunPrefixes []netip.Prefix // outside the mesh prefixes, and also routed to mesh0
	preferMesh  map[rtnl.Family]bool
	Underlay    Underlay
	access      firewall.Access

	selectors   []Selector
	matchesDSCP bool // the kernel's rules can

	noIPv6   error // why the Host is IPv4 only
	unset    []sysctl.Failure
	overlaps []string
}

// Open checks privileges and that no other meshd runs here, before it changes
// anything. It then creates mesh0, applies config, and removes what a killed
// run left behind. The error wraps ErrRunning, or a Missing for each privilege.
func Open(config Config) (*Host, error) {
	config.MTU = cmp.Or(config.MTU, defaultMTU)
	if err := errors.Join(checkMTU(config.MTU), checkAddresses(config.Addresses), checkMeshPrefixes(config.Prefixes), Check()); err != nil {
		return nil, err
	}
	conn, err := rtnl.Dial()
	if err != nil {
		return nil, err
	}
	h := &Host{
		conn: conn, tun: Tun{fd: -1, name: rtnl.DefaultTunName, table: TunTable}, reserved: slices.Clone(config.Reserved),
		prefixes: canonical(config.Prefixes), addresses: slices.Clone(config.Addresses), mtu: config.MTU,
		ports: map[int]*port{}, routes: map[netip.Addr]route{},
		diverted: map[netip.Addr]bool{}, preferMesh: map[rtnl.Family]bool{},
	}
	h.tuns = []*Tun{&h.tun}
	h.Underlay.host, h.Sharing.host = h, h
	h.Forwarding = Forwarding{host: h, bypass: map[rtnl.Family]Bypass{}, displaced: map[netip.Addr]route{}}
	if err := h.tun.create(conn, h.reserved); err != nil {
		conn.Close()
		return nil, errors.Join(err, h.tun.close())
	}
	h.journal = sysctl.OpenJournal(config.Journal)
	if err := h.start(); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

func (h *Host) start() error {
	h.noIPv6 = h.enableIPv6()
	if err := h.firewall.Sweep(); err != nil {
		return err
	}
	if err := h.prepareTun(&h.tun); err != nil {
		return err
	}
	if _, err := h.Repair(); err != nil {
		return err
	}
	return h.findOverlaps()
}

func checkMeshPrefixes(prefixes []netip.Prefix) error {
	for _, prefix := range prefixes {
		if prefix.Bits() == 0 {
			return fmt.Errorf("the mesh prefix %v would take all traffic; choose a private range", prefix)
		}
	}
	return checkPrefixes(prefixes)
}

func checkPrefixes(prefixes []netip.Prefix) error {
	for _, prefix := range prefixes {
		if !prefix.IsValid() || prefix.Addr().Is4In6() {
			return fmt.Errorf("%v is not an IPv4 or IPv6 prefix", prefix)
		}
	}
	return nil
}

// canonical returns the prefixes as the kernel will report them, each once.
func canonical(prefixes []netip.Prefix) []netip.Prefix {
	masked := make([]netip.Prefix, len(prefixes))
	for i, prefix := range prefixes {
		masked[i] = prefix.Masked()
	}
	slices.SortFunc(masked, netip.Prefix.Compare)
	return slices.Compact(masked)
}

func (h *Host) findOverlaps() error {
	for _, prefix := range h.prefixes {
		networks, err := h.conn.Overlapping(prefix)
		if err != nil {
			return err
		}
		for _, network := range networks {
			if network.Prefix.Bits() >= prefix.Bits() {
				h.overlaps = append(h.overlaps, fmt.Sprintf(
					"the local network %v lies in the mesh prefix %v, so mesh nodes with addresses there cannot be reached; renumber one of the two",
					network.Prefix, prefix))
			}
		}
	}
	return nil
}

// Tun returns mesh0.
func (h *Host) Tun() *Tun { return &h.tun }

// Carries reports whether the Host routes a family. Requests for one that it
// does not are accepted and have no effect.
func (h *Host) Carries(family rtnl.Family) bool { return family == rtnl.IPv4 || h.noIPv6 == nil }

func (h *Host) carries(addr netip.Addr) bool { return h.Carries(rtnl.FamilyOf(addr)) }

// Warnings returns what the operator should know at present, a sentence each.
// Opening, AddPort and Repair can change it.
func (h *Host) Warnings() []string {
	warnings := slices.Clone(h.overlaps)
	for _, err := range []error{h.noIPv6, h.journal.Err()} {
		if err != nil {
			warnings = append(warnings, err.Error())
		}
	}
	if err := h.Forwarding.CannotBypass(); err != nil {
		warnings = append(warnings, fmt.Sprintf("plain packets for this node do not arrive on %s, since %v; "+
			"the kernel needs the modules sch_ingress, cls_bpf and act_mirred", h.tun.name, err))
	}
	for _, failure := range h.unset {
		warnings = append(warnings, failure.Error())
	}
	return warnings
}

// TunDrops counts the packets for which mesh0 had no room, since it was made.
func (h *Host) TunDrops() (uint64, error) {
	queue, err := h.conn.QueueDrops(h.tun.ifindex)
	return queue.Dropped, err
}

// Watch returns a Watcher, for the caller to close, that says when to look at
// Links again and call Repair. The Host's own routes, rules, neighbours and
// ACL do not trigger it; its rare changes to mesh0 and sysctls do, once.
func (h *Host) Watch() (*rtnl.Watcher, error) {
	watcher, err := h.conn.Watch()
	if err != nil {
		return nil, err
	}
	port, err := h.firewall.Port()
	if err == nil {
		err = watcher.IncludeFirewall(port)
	}
	if err != nil && !errors.Is(err, firewall.ErrUnsupported) {
		return nil, errors.Join(err, watcher.Close())
	}
	return watcher, nil
}

// Close undoes every change. It goes on after an error, and returns them all.
func (h *Host) Close() error {
	if h.closed {
		return nil
	}
	h.closed = true
	defer h.conn.Close()
	defer h.firewall.Close()
	h.Forwarding.fastPath.Detach()
	// mesh0 goes last, since it keeps the next meshd from starting too soon.
	err := sweep(h.conn, &h.firewall, h.journal)
	for _, t := range h.tuns {
		err = errors.Join(err, t.close())
	}
	return err
}

// Sweep removes what a killed meshd left in this namespace, and restores the
// sysctls in its journal. While a meshd runs here, it returns ErrRunning and
// changes nothing.
func Sweep(journal string) error {
	conn, err := rtnl.Dial()
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := checkUnowned(conn, ""); err != nil {
		return err
	}
	var nft firewall.Conn
	defer nft.Close()
	records := sysctl.OpenJournal(journal)
	return errors.Join(sweep(conn, &nft, records), records.Err())
}

func sweep(conn *rtnl.Conn, nft *firewall.Conn, journal *sysctl.Journal) error {
	// Forwarding is turned off before the guard and the ACL are removed, so that no outsider is ever relayed.
	r := &reconciler{conn: conn, err: journal.Restore()}
	if filters, err := conn.Filters(); !r.failed(err) {
		converge(r, filters, nil, filterSlot, conn.ReplaceFilter, conn.DeleteFilter)
	}
	for _, family := range families {
		r.rules(family, func(rtnl.Policy) []rtnl.Rule { return nil })
	}
	r.routes(nil)
	r.neighbours(nil)
	return errors.Join(r.err, nft.Sweep())
}
