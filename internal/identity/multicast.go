package identity

import "meshd/internal/wire"

const forMulticast Purpose = "meshd multicast"

// SignPacket completes p as this node's multicast packet.
func (k *Key) SignPacket(p wire.GroupPacket) wire.GroupPacket {
	p.Origin = k.id
	p.Encode()
	p.Signature = k.Sign(forMulticast, p.Body)
	return p
}

// SignedPacket reports whether the holder of key signed p.
func SignedPacket(key wire.PublicKey, p *wire.GroupPacket) bool {
	return Verify(key, forMulticast, p.Body, p.Signature)
}
