package prototest

import (
	"crypto/sha256"
	"encoding/binary"
	"io"
	"math/rand/v2"
	"net/netip"

	"meshd/internal/identity"
	"meshd/internal/proto/address"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
)

// Key returns the key of a made-up node. A name always has the same one, which is also that of a Node of that name.
func Key(name string) *identity.Key { return identity.NewKey(sha256.Sum256([]byte(name))) }

// ID returns the id of a made-up node.
func ID(name string) wire.NodeID { return Key(name).ID() }

// Entropy returns the source of a made-up node's ephemeral keys.
func Entropy(name string) io.Reader {
	return rand.NewChaCha8(sha256.Sum256([]byte("entropy of " + name)))
}

// Statement returns what a made-up node signs to claim some addresses.
func Statement(name string, seq wire.SeqNo, addresses ...netip.Addr) *wire.Statement {
	return Key(name).State(wire.Statement{Seq: seq, Name: wire.Name(name), Addresses: addresses})
}

// Path returns a path of clean, fully trusted hops between the named nodes.
func Path(from string, to ...string) wire.Path {
	clean := wire.Rating{Cost: wire.OneHop, Trust: wire.FullTrust, Quality: wire.ShareOf(1)}
	path := wire.Path{From: ID(from)}
	for _, name := range to {
		path = path.Then(wire.Hop{To: ID(name), Out: clean, Back: clean, MTU: mtu})
	}
	return path
}

// Plan returns the address plan that every node starts with.
func Plan() *address.Plan {
	return &address.Plan{Prefix4: netip.MustParsePrefix("10.77.0.0/16"), Prefix6: netip.MustParsePrefix("fd6d:6573:6864::/48")}
}

// UDP returns a packet to a port.
func UDP(src, dst netip.Addr, port uint16) []byte {
	const size = 8
	header := make([]byte, size)
	binary.BigEndian.PutUint16(header[2:], port)
	binary.BigEndian.PutUint16(header[4:], size)
	return ip.Build(src, dst, ip.UDP, header)
}
