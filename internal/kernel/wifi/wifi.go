// Package wifi finds out what a radio is and can do, gives it a monitor
// interface, joins networks, and reads and changes the few settings that meshd cares about.
package wifi

import (
	"errors"
	"fmt"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/wifi"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
)

var (
	// ErrNotWiFi means that no Wi-Fi interface has the index. On a machine
	// without nl80211 none does.
	ErrNotWiFi = errors.New("not a Wi-Fi interface")
	// ErrRefused means that the driver cannot do what was asked, so that asking
	// again is of no use.
	ErrRefused = errors.New("the driver refuses")
)

// Mode is the part that an interface plays in its network.
type Mode string

// The modes that meshd tells apart.
const (
	ModeAdHoc   Mode = "ad-hoc"
	ModeMesh    Mode = "802.11s"
	ModeManaged Mode = "managed"
	ModeAP      Mode = "AP"
	ModeMonitor Mode = "monitor"
	ModeOther   Mode = "other"
)

// Interface is a Wi-Fi interface, as it was when it was looked up.
type Interface struct {
	Index int
	Name  string
	// Phy numbers the radio, which several interfaces may share.
	Phy  int
	Mode Mode
}

// Undo takes back a change. It succeeds if the interface has gone meanwhile,
// and must be called before the Client is closed.
type Undo func() error

// Client works on the radios of the network namespace in which it was opened.
// It is safe for concurrent use. A call lasts as long as the driver takes, so
// none belongs on a packet's path.
type Client struct{ conn *nl80211.Conn }

// Open opens the Client's one socket. It needs neither a radio nor nl80211.
func Open() (*Client, error) {
	conn, err := nl80211.Dial()
	if err != nil {
		return nil, err
	}
	return &Client{conn}, nil
}

// Close closes the socket. It undoes nothing.
func (c *Client) Close() error { return c.conn.Close() }

// Lookup describes the interface with that index, or returns ErrNotWiFi.
func (c *Client) Lookup(index int) (Interface, error) {
	answer, err := c.conn.Get(unix.NL80211_CMD_GET_INTERFACE, nl80211.On(index))
	if gone(err) {
		return Interface{}, ErrNotWiFi
	}
	if err != nil {
		return Interface{}, fmt.Errorf("look up Wi-Fi interface %d: %w", index, err)
	}
	return parseInterface(answer)
}

func parseInterface(message genetlink.Message) (Interface, error) {
	parsed, err := wifi.ParseInterfaces([]genetlink.Message{message})
	if err != nil {
		return Interface{}, fmt.Errorf("read nl80211's description of an interface: %w", err)
	}
	p := parsed[0]
	return Interface{Index: p.Index, Name: p.Name, Phy: p.PHY, Mode: modeOf(p.Type)}, nil
}

// interfaceTypes are nl80211's numbers for the modes.
var interfaceTypes = map[Mode]wifi.InterfaceType{
	ModeAdHoc: wifi.InterfaceTypeAdHoc, ModeMesh: wifi.InterfaceTypeMeshPoint, ModeManaged: wifi.InterfaceTypeStation,
	ModeAP: wifi.InterfaceTypeAP, ModeMonitor: wifi.InterfaceTypeMonitor,
}

func modeOf(t wifi.InterfaceType) Mode {
	for mode, number := range interfaceTypes {
		if number == t {
			return mode
		}
	}
	return ModeOther
}

func gone(err error) bool {
	return errors.Is(err, unix.ENODEV) || errors.Is(err, nl80211.ErrAbsent)
}

// refusal wraps ErrRefused around the two errors with which drivers say no.
func refusal(err error) error {
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%w: %w", ErrRefused, err)
	}
	return err
}
