package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"meshd/internal/control"
	"meshd/internal/lab/guest"
)

func addAddress(iface, cidr string) error {
	link, err := netlink.LinkByName(iface)
	addr, badAddr := netlink.ParseAddr(cidr)
	if err := errors.Join(err, badAddr); err != nil {
		return err
	}
	return errors.Join(netlink.AddrAdd(link, addr), netlink.LinkSetUp(link))
}

// joinByWireGuard gives two radios' hosts the addresses 198.19.0.1 and .2 in a tunnel.
// Its ends are 203.0.113.1 and .2, which each host reaches by its default route.
func joinByWireGuard(t *testing.T, a, b *guest.Radio) {
	const wan, port = "wan", 51820
	must(t, a.NS.Do(func() error {
		return netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: wan}, PeerName: wan, PeerNamespace: netlink.NsFd(b.NS.Fd())})
	}))
	for i, radio := range []*guest.Radio{a, b} {
		near, far := byte(1+i), byte(2-i)
		tunnel := guest.WireGuard{Name: "wg0", Key: near, Peer: far, Port: port, Endpoint: netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 0, 113, far}), port)}
		must(t, radio.NS.Do(func() error {
			return errors.Join(
				addAddress(wan, fmt.Sprintf("192.0.2.%d/24", near)), addAddress(wan, fmt.Sprintf("203.0.113.%d/32", near)),
				netlink.RouteAdd(&netlink.Route{Gw: net.IP{192, 0, 2, far}}),
				tunnel.Add(), addAddress(tunnel.Name, fmt.Sprintf("198.19.0.%d/24", near)))
		}))
	}
}

func TestAMeshRunsOverWireGuard(t *testing.T) {
	t.Parallel()
	guest.Machine{Modules: []string{"wireguard"}}.Run(t, func(t *testing.T) {
		air := guest.NewAir(t, guest.AdHoc, 3)
		air.Link(t, 0, 1)
		joinByWireGuard(t, air.Radios[1], air.Radios[2])
		// The far node announces the tunnel's own end, which would draw the tunnel into the mesh.
		const claimed = "203.0.113.2/32"
		near := startStation(t, air.Radios[0], 0, "--set", "monitor=false")
		relay := startStation(t, air.Radios[1], 1, "--set", "monitor=false", "--set", "peers=198.19.0.2:7447", "--set", "accept="+claimed)
		far := startStation(t, air.Radios[2], 2, "--set", "monitor=false", "--set", "listen=198.19.0.2:7447", "--set", "announce="+claimed)
		guest.Await(t, "both neighbours", func() bool { return relay.look().Status.Neighbors == 2 })
		if n := relay.look().Neighbors; !slices.ContainsFunc(n, func(n control.Neighbor) bool { return n.Endpoint.String() == "198.19.0.2:7447" }) {
			t.Errorf("the neighbours are %+v", n)
		}
		guest.Await(t, "the claim to take effect", func() bool { return leadsIntoMesh(t, relay.NS.Do, netip.MustParsePrefix(claimed).Addr()) })
		guest.Await(t, "full-size packets through the tunnel", courierOf(t, near, far, 1472))
	}, "meshd/cmd/meshd")
}
