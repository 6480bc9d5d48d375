package wire

import (
	"fmt"
	"net"
)

// MAC is an Ethernet or 802.11 station address.
type MAC [6]byte

// Broadcast reaches every station in range.
var Broadcast = MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}

// IsGroup reports whether m is a broadcast or multicast address.
func (m MAC) IsGroup() bool { return m[0]&1 != 0 }

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// MarshalText implements encoding.TextMarshaler.
func (m MAC) MarshalText() ([]byte, error) { return []byte(m.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (m *MAC) UnmarshalText(text []byte) error {
	parsed, err := net.ParseMAC(string(text))
	if err != nil || len(parsed) != len(m) {
		return fmt.Errorf("%q is not a 48-bit MAC address", text)
	}
	copy(m[:], parsed)
	return nil
}

// EtherType names the protocol in a link-layer frame.
type EtherType uint16

// The three protocols that meshd sends and watches.
const (
	EtherIPv4 EtherType = 0x0800
	EtherIPv6 EtherType = 0x86dd
	EtherMesh EtherType = 0x88b5
)

// Envelope is a link-layer frame, whether it crossed Ethernet or 802.11.
type Envelope struct {
	From, To MAC
	Type     EtherType
	Payload  []byte
	// Vouched says that the kernel will not check this captured packet's transport checksum: an
	// offload has checked it, or has left it unfinished. The capture may then also be cut short.
	Vouched bool
}
