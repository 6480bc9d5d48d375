package lab

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"meshd/internal/lab/netns"
	"meshd/internal/wire"
)

// Conduct is what a relay does to data. Its daemon knows nothing of it and its
// control frames pass, so it claims to forward. The zero Conduct is honest.
type Conduct struct {
	// Drop is the share of data, from 0 to 1, that never gets on the air: plain
	// packets whose source is not the relay's, and all wrapped data.
	Drop float64
	// Alter changes the first two payload bytes of the plain UDP, TCP and ICMP
	// packets that the relay forwards, and corrects their checksums. Some kernels
	// refuse this in a user namespace: the error then wraps netns.ErrForbidden.
	Alter bool
	// Victim, if set, spares the plain packets from any other source address.
	Victim netip.Addr
	// VictimID, if set, spares the wrapped data from any other origin. Wrapped
	// data names its origin by id, so Victim alone spares none of it.
	VictimID wire.NodeID
}

// Misbehave replaces the node's conduct, on all its radios. The addresses that
// count as its own are Numbered and those that it has at the time of the call.
func (n *Node) Misbehave(conduct Conduct) error {
	if err := checkShare("the share to drop", conduct.Drop); err != nil {
		return err
	}
	own, err := n.addresses()
	if err != nil {
		return err
	}
	own = append(own, n.Numbered())
	for _, radio := range n.Radios {
		if err := radio.setConduct(conduct, own); err != nil {
			return err
		}
	}
	return nil
}

// Behave makes the node honest again.
func (n *Node) Behave() error { return n.Misbehave(Conduct{}) }

func (r *Radio) setConduct(conduct Conduct, own []netip.Addr) error {
	r.medium.mu.Lock()
	defer r.medium.mu.Unlock()
	before := r.conduct
	r.conduct, r.own = conduct, own
	r.queueRules()
	err := r.medium.commit()
	if err != nil {
		r.conduct = before
	}
	if conduct.Alter && errors.Is(err, unix.EPERM) {
		return fmt.Errorf("%s: altering packets in a user namespace is %w; run as root", r.host.Name, netns.ErrForbidden)
	}
	return err
}

func (r *Radio) conductRules() []rule {
	if r.conduct.Drop == 0 && !r.conduct.Alter {
		return nil
	}
	var rules []rule
	for _, addr := range r.own {
		rules = append(rules, all(classPlain.match(), fromIP(addr), classOwn.set()))
	}
	plain, wrapped := classPlain.match(), classWrapped.match()
	if victim := r.conduct.Victim; victim.IsValid() {
		plain = all(plain, fromIP(victim))
	}
	if id := r.conduct.VictimID; id != (wire.NodeID{}) {
		wrapped = all(wrapped, load(networkHeader, originOffset, len(id)), equals(id[:]...))
	}
	if r.conduct.Drop > 0 {
		for _, target := range []rule{plain, wrapped} {
			rules = append(rules, all(target, chance(r.conduct.Drop), r.count(countDropped), drop()))
		}
	}
	if r.conduct.Alter {
		rules = append(rules,
			all(plain, transport(unix.IPPROTO_UDP), alter(8, 6)),
			all(plain, transport(unix.IPPROTO_ICMP), alter(8, 2)),
			all(plain, transport(unix.IPPROTO_ICMPV6), alter(8, 2)))
		for words := 5; words <= 15; words++ {
			headerLength := all(load(transportHeader, 12, 1), masked(0xf0), equals(byte(words<<4)))
			rules = append(rules, all(plain, transport(unix.IPPROTO_TCP), headerLength, alter(4*words, 16)))
		}
	}
	return rules
}

// alter takes offsets into the transport header. It overwrites, because bits
// flipped in an echo request would be flipped back in the reply.
func alter(payload, checksum int) rule {
	hasPayload := load(transportHeader, payload, 2)
	return all(hasPayload, rule{
		&expr.Immediate{Register: reg, Data: []byte{0xde, 0xad}},
		&expr.Payload{
			OperationType: expr.PayloadWrite, SourceRegister: reg, Base: transportHeader, Offset: uint32(payload), Len: 2,
			CsumType: expr.CsumTypeInet, CsumOffset: uint32(checksum),
		},
	})
}
