package sim

import (
	"bytes"

	"meshd/internal/identity"
	"meshd/internal/wire"
)

const mostSignatures = 1 << 14

// signatures remembers the statements that some node has found genuine. Every node checks
// nearly every statement, which would otherwise take half of a large run's time.
type signatures struct{ bodies map[wire.Signature][]byte }

func (c *signatures) genuine(s *wire.Statement) bool {
	if body, ok := c.bodies[s.Signature]; ok && bytes.Equal(body, s.Body) {
		return true
	}
	if !identity.Genuine(s) {
		return false
	}
	if c.bodies == nil || len(c.bodies) == mostSignatures {
		c.bodies = map[wire.Signature][]byte{}
	}
	c.bodies[s.Signature] = s.Body
	return true
}
