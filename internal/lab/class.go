package lab

import (
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"meshd/internal/wire"
)

// class is what the medium takes a frame for. It is kept in the frame's mark,
// which Linux clears on the way into the air and on the way out.
type class uint32

const (
	classOther   class = 0
	classControl class = 1 << iota
	classWrapped
	classPlain
	classOwn // plain, and from the node itself; told apart only while it misbehaves

	classData = classWrapped | classPlain | classOwn
)

// Where a meshd frame has its kind, and where wrapped data has its origin.
const (
	kindOffset   = 1
	originOffset = wire.NumberOffset + 4
)

func (c class) set() rule {
	return rule{
		&expr.Immediate{Register: reg, Data: hostOrder(uint32(c))},
		&expr.Meta{Key: expr.MetaKeyMARK, Register: reg, SourceRegister: true},
	}
}

// match matches frames of any of the classes in c.
func (c class) match() rule {
	return all(loadMeta(expr.MetaKeyMARK), masked(hostOrder(uint32(c))...), compare(expr.CmpOpNeq, hostOrder(0)...))
}

// classifyRules are in rising order of precedence.
func classifyRules() []rule {
	const routerSolicitation, redirect = 133, 137
	linkLocal := all(load(networkHeader, 8, 2), equals(0xfe, 0x80))
	neighbourDiscovery := all(transport(unix.IPPROTO_ICMPV6), load(transportHeader, 0, 1),
		compare(expr.CmpOpGte, routerSolicitation), compare(expr.CmpOpLte, redirect))
	return []rule{
		all(etherType(wire.EtherIPv4), toGroup(false), classPlain.set()),
		all(etherType(wire.EtherIPv6), toGroup(false), classPlain.set()),
		all(etherType(wire.EtherIPv6), linkLocal, classOther.set()),
		all(etherType(wire.EtherIPv6), neighbourDiscovery, classOther.set()),
		all(etherType(wire.EtherMesh), classControl.set()),
		all(etherType(wire.EtherMesh), load(networkHeader, kindOffset, 1), equals(byte(wire.KindData)), classWrapped.set()),
	}
}
