package identity

import "meshd/internal/wire"

const forConsent Purpose = "meshd consent"

// Consent completes c as this node's promise to pay.
func (k *Key) Consent(c wire.Consent) *wire.Consent {
	c.Source = k.public
	c.Signature = k.Sign(forConsent, c.Signed())
	return &c
}

// Consented reports whether c was signed by its source.
func Consented(c *wire.Consent) bool { return Verify(c.Source, forConsent, c.Signed(), c.Signature) }
