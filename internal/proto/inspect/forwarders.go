package inspect

import (
	"net/netip"
	"slices"

	"meshd/internal/proto/peers"
	"meshd/internal/wire"
)

// Forwarders returns the IPv4 addresses of the gateways that forward DNS queries, if the one in use does.
// That one is first. The others follow, since it is only traffic that shows a gateway to be gone, and traffic waits for DNS.
func (n *Inspector) Forwarders() (list []netip.Addr) {
	for _, g := range n.gateways() {
		used := n.Peers.ByID(g.ID)
		if !used.Can(wire.SharesUplink) {
			continue
		}
		for _, p := range slices.Concat([]*peers.Peer{used}, n.Peers.Claim(g.Prefix).Claimants()) {
			held := n.Peers.Addresses(p)
			if i := slices.IndexFunc(held, netip.Addr.Is4); i >= 0 && p.Can(wire.SharesUplink) && !slices.Contains(list, held[i]) {
				list = append(list, held[i])
			}
		}
	}
	return list
}
