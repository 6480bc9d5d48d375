package forward

import (
	"meshd/internal/proto/peers"
	"meshd/internal/proto/strategies"
	"meshd/internal/proto/traffic"
	"meshd/internal/wire/ip"
)

// copiesClass returns the class of the multicast that must be encrypted, of which each listener is sent a copy.
func copiesClass() *traffic.Class {
	policy := strategies.DefaultPolicy()
	policy.Encrypt = true
	return &traffic.Class{Name: "multicast", ForwardingPolicy: policy}
}

// Copy sends a multicast packet to one listener, wrapped and encrypted. It is
// routed and held as a packet for the listener's address, while its bytes still name the group.
func (f *Forwarder) Copy(packet []byte, to *peers.Peer) {
	p, _ := ip.Parse(packet)
	p.Dst = f.below.Plan.Of(to.ID)
	if why := f.dispatch(&p, f.copies); why != nil {
		f.hold(&p, f.copies, why)
	}
}
