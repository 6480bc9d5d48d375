package rtnl

import (
	"errors"
	"fmt"
	"net/netip"
	"path"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/wire"
)

// ErrNoLink means that the interface does not exist.
var ErrNoLink = errors.New("no such interface")

// NoLinkLocalAddress is IN6_ADDR_GEN_MODE_NONE.
const NoLinkLocalAddress = 1

// Link is the state of an interface at one moment.
type Link struct {
	Index    int
	Name     string
	Kind     string   // as in "ip link add type KIND"; "device" for hardware
	Master   int      // the index of the interface that it is a port of, or 0
	MAC      wire.MAC // zero unless the link has 48-bit addresses
	MTU      int
	Up       bool // administratively
	Carrier  bool
	Ethernet bool // carries Ethernet frames, as Wi-Fi does outside monitor mode
	NoARP    bool // does not resolve its neighbours' addresses, by ARP or ND
	// Persistent is set for a TUN that outlives its descriptor.
	Persistent bool
	Role       TunRole
	loopback   bool
}

func toLink(link netlink.Link) Link {
	attrs := link.Attrs()
	l := Link{
		Index: attrs.Index, Name: attrs.Name, Kind: link.Type(), Master: attrs.MasterIndex, MTU: attrs.MTU,
		Up:       attrs.RawFlags&unix.IFF_UP != 0,
		Carrier:  attrs.RawFlags&unix.IFF_LOWER_UP != 0,
		Ethernet: attrs.EncapType == "ether",
		NoARP:    attrs.RawFlags&unix.IFF_NOARP != 0,
		loopback: attrs.RawFlags&unix.IFF_LOOPBACK != 0,
	}
	if tun, ok := link.(*netlink.Tuntap); ok {
		l.Persistent, l.Role = !tun.NonPersist, roleOf(tun)
	}
	if len(attrs.HardwareAddr) == len(l.MAC) {
		l.MAC = wire.MAC(attrs.HardwareAddr)
	}
	return l
}

// Links returns the interfaces that match any of the names or globs, ordered
// by index. The loopback and meshd's TUNs never match.
func (c *Conn) Links(patterns []string) ([]Link, error) {
	for _, pattern := range patterns {
		if _, err := path.Match(pattern, ""); err != nil {
			return nil, fmt.Errorf("interface pattern %q: %w", pattern, err)
		}
	}
	links, err := c.allLinks()
	return slices.DeleteFunc(links, func(l Link) bool {
		return l.Role != "" || l.loopback || !slices.ContainsFunc(patterns, l.Matches)
	}), err
}

// Matches reports whether the interface has a name, or fits a glob.
func (l Link) Matches(pattern string) bool {
	ok, _ := path.Match(pattern, l.Name)
	return ok
}

// TakesFrames reports whether the frames that reach its ports arrive on it instead. Those of a VRF's do not.
func (l Link) TakesFrames() bool { return l.Kind == "bridge" || l.Kind == "bond" || l.Kind == "team" }

// allLinks returns every interface, ordered by index.
func (c *Conn) allLinks() ([]Link, error) {
	var all []netlink.Link
	if err := dump("interfaces", func() (err error) {
		all, err = c.Handle.LinkList()
		return err
	}); err != nil {
		return nil, err
	}
	links := make([]Link, len(all))
	for i, link := range all {
		links[i] = toLink(link)
	}
	slices.SortFunc(links, func(a, b Link) int { return a.Index - b.Index })
	return links, nil
}

// Link returns the interface with the given index, or ErrNoLink.
func (c *Conn) Link(ifindex int) (Link, error) {
	link, err := c.Handle.LinkByIndex(ifindex)
	if err != nil {
		return Link{}, fmt.Errorf("read interface %d: %w", ifindex, lookupError(err))
	}
	return toLink(link), nil
}

// LinkNamed returns the interface with the given name, or ErrNoLink.
func (c *Conn) LinkNamed(name string) (Link, error) {
	link, err := c.Handle.LinkByName(name)
	if err != nil {
		return Link{}, fmt.Errorf("read interface %s: %w", name, lookupError(err))
	}
	return toLink(link), nil
}

func lookupError(err error) error {
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return ErrNoLink
	}
	return err
}

// Device names an interface in calls to the Handle.
func Device(ifindex int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}
}

// Addresses returns an interface's addresses, each with its prefix length.
func (c *Conn) Addresses(ifindex int) ([]netip.Prefix, error) {
	var found []netlink.Addr
	if err := dump("addresses", func() (err error) {
		found, err = c.Handle.AddrList(Device(ifindex), netlink.FAMILY_ALL)
		return err
	}); err != nil {
		return nil, err
	}
	addresses := make([]netip.Prefix, len(found))
	for i, addr := range found {
		addresses[i] = toPrefix(addr.IPNet)
	}
	return addresses, nil
}

// Queue is the state of an interface's transmit path.
type Queue struct {
	// Dropped counts packets dropped by the device and its qdisc. It falls
	// when someone replaces the qdisc.
	Dropped      uint64
	Backlog      int // packets
	BacklogBytes int
	// Shaped is the bit/s to which the root qdisc holds the interface, or 0.
	Shaped float64
}

// QueueDrops reads an interface's transmit path, in two round trips. It does
// not see the queues that mac80211 keeps in place of a qdisc.
func (c *Conn) QueueDrops(ifindex int) (Queue, error) {
	link, err := c.Handle.LinkByIndex(ifindex)
	if err != nil {
		return Queue{}, fmt.Errorf("read the queue of interface %d: %w", ifindex, lookupError(err))
	}
	var qdiscs []netlink.Qdisc
	if err := dump("qdiscs", func() (err error) {
		qdiscs, err = c.Handle.QdiscList(link)
		return err
	}); err != nil {
		return Queue{}, err
	}
	var q Queue
	if stats := link.Attrs().Statistics; stats != nil {
		q.Dropped = stats.TxDropped
	}
	for _, qdisc := range qdiscs {
		// The root's figures include its children's.
		if attrs := qdisc.Attrs(); attrs.Parent == netlink.HANDLE_ROOT && attrs.Statistics != nil && attrs.Statistics.Queue != nil {
			stats := attrs.Statistics.Queue
			q.Dropped += uint64(stats.Drops)
			q.Backlog, q.BacklogBytes = int(stats.Qlen), int(stats.Backlog)
			q.Shaped = c.shapedRate(link, qdisc)
		}
	}
	return q, nil
}
