package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/lab"
	"meshd/internal/lab/rogue"
)

// madeUpRange is where the addresses of made-up destinations come from.
var madeUpRange = netip.MustParsePrefix("10.77.128.0/17")

// In the chain 0-1-2-3, node 1 is measured, and a node beside it may be a rogue.
const (
	subject   = 1
	rogueNode = 4
)

func (b *bench) memory(ctx context.Context) error {
	return inTurn(ctx, b.chosen(daemons...), func(c contender) error {
		c.config = `routing.lifetime = "10m"` // finding them all takes two minutes
		m, err := c.start(ctx, lab.Config{Links: append(lab.Line(4), lab.Link{A: subject, B: rogueNode})}, rogueNode)
		if err != nil {
			return err
		}
		defer m.Close()
		record := func(label string) error {
			resident, err := m.processes[subject].Resident()
			if err == nil {
				b.record(label, c.name, mebibytes(resident))
			}
			return err
		}
		if _, err := m.steadyFlow(ctx, 0, 3); err != nil {
			return err
		}
		if err := sleep(ctx, sized(b, 10*time.Second, 0)); err != nil {
			return err
		}
		// Yggdrasil has no table to fill.
		if err := record("A relay's resident memory"); err != nil || c.name == yggdrasil {
			return err
		}
		if err := m.fillTable(ctx, c, sized(b, 1000, 30)); err != nil {
			return err
		}
		return record("Its memory with 1,000 routes")
	})
}

// fillTable gives the subject routes to more addresses. For meshd each is a node with its own key.
func (m *mesh) fillTable(ctx context.Context, c contender, count int) error {
	addrs := []netip.Addr{madeUpRange.Addr().Next()}
	for len(addrs) < count {
		addrs = append(addrs, addrs[len(addrs)-1].Next())
	}
	if c.name != meshd {
		if err := addToRadio(m.Node(0), addrs...); err != nil {
			return err
		}
	} else {
		r, err := m.startRogue(ctx)
		if err != nil {
			return err
		}
		defer r.Stop()
		if err := m.visit(ctx, addrs); err != nil {
			return err
		}
	}
	var installed int
	err := lab.Await(ctx, time.Minute, func() bool {
		installed = 0
		routes, _ := hostRoutes(m.Node(subject), unix.RT_TABLE_UNSPEC) // a dump that was interrupted is repeated
		for _, addr := range routes {
			if madeUpRange.Contains(addr) {
				installed++
			}
		}
		return installed >= count
	})
	if err != nil {
		return fmt.Errorf("the relay has %d of %d routes: %w", installed, count, err)
	}
	return nil
}

// visit sends one datagram from node 0 to each address, as fast as a node may look for routes.
func (m *mesh) visit(ctx context.Context, addrs []netip.Addr) error {
	var conn *net.UDPConn
	if err := m.Node(0).Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", nil)
		return err
	}); err != nil {
		return err
	}
	defer conn.Close()
	// A node may flood 20 times a second. A made-up node sends no receipt, so its path fails and is sought a second time.
	const discard, discoveriesPerSecond = 9, 8
	_, err := pace(ctx, len(addrs), discoveriesPerSecond, func(i int) {
		_, _ = conn.WriteToUDPAddrPort([]byte("hello"), netip.AddrPortFrom(addrs[i], discard)) // a route that is missing gets noticed
	})
	return err
}

func (m *mesh) startRogue(ctx context.Context) (*rogue.Rogue, error) {
	r, err := rogue.Start(m.Node(rogueNode), madeUpRange)
	if err != nil {
		return nil, err
	}
	if err := lab.Await(ctx, time.Minute, r.Linked); err != nil {
		r.Stop()
		return nil, errors.Join(errors.New("the rogue got no link"), err)
	}
	return r, nil
}

// hostRoutes lists the single addresses to which a kernel table has a route.
func hostRoutes(node *lab.Node, table int) (addrs []netip.Addr, err error) {
	err = node.Do(func() error {
		routes, err := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: table}, netlink.RT_FILTER_TABLE)
		for _, route := range routes {
			if prefix, _ := netip.ParsePrefix(route.Dst.String()); prefix.IsSingleIP() {
				addrs = append(addrs, prefix.Addr())
			}
		}
		return err
	})
	return addrs, err
}
