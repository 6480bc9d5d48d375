package identity

import "meshd/internal/wire"

const forCertificate Purpose = "meshd certificate"

// Certify returns this key's word, as an authority, that a node must always be served.
func (k *Key) Certify(subject wire.NodeID) wire.Certificate {
	return wire.Certificate{Subject: subject, Authority: k.public, Signature: k.Sign(forCertificate, subject[:])}
}

// Certified reports whether c was signed by the authority in it.
func Certified(c *wire.Certificate) bool {
	return Verify(c.Authority, forCertificate, c.Subject[:], c.Signature)
}
