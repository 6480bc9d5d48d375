package wire

// MaxManifest is the most packets that a Manifest lists.
const MaxManifest = 32

// Manifest asks a neighbour whether it got plain packets. It lists the CRC-32 of each.
type Manifest struct{ Packets []uint32 }

func (*Manifest) recordType() RecordType { return typeManifest }
func (m *Manifest) code(c *coder)        { checksums(c, &m.Packets) }

// Missing answers a Manifest with those of its packets that did not come. If all did, there is no answer.
type Missing struct{ Packets []uint32 }

func (*Missing) recordType() RecordType { return typeMissing }
func (m *Missing) code(c *coder)        { checksums(c, &m.Packets) }

func checksums(c *coder, sums *[]uint32) {
	listOf(c, sums, MaxManifest, func(sum *uint32) { u32(c, sum) })
}
