// Package nl80211 carries requests to the kernel's Wi-Fi stack over one
// generic netlink socket. mdlayher/wifi parses some of the answers, but can
// change neither interfaces nor their settings, and does not share its socket.
package nl80211

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"os"
	"sync"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// ErrAbsent means that the kernel has no Wi-Fi stack, or has not loaded it yet.
var ErrAbsent = errors.New("the kernel has no nl80211")

// Attributes writes the attributes of a request.
type Attributes func(*netlink.AttributeEncoder)

// Conn belongs to the network namespace in which it was dialled. It is safe for
// concurrent use.
type Conn struct {
	mu     sync.Mutex
	socket *genetlink.Conn // nil on a kernel without generic netlink
	family genetlink.Family
}

// Dial opens the socket. It succeeds without nl80211, which may come later with
// a USB radio.
func Dial() (*Conn, error) {
	socket, err := genetlink.Dial(nil)
	if errors.Is(err, unix.EPROTONOSUPPORT) {
		return &Conn{}, nil
	}
	if err != nil {
		return nil, fmt.Errorf("open a generic netlink socket: %w", err)
	}
	// This only adds the kernel's words to errors, so old kernels may refuse it.
	_ = socket.SetOption(netlink.ExtendedAcknowledge, true)
	return &Conn{socket: socket}, nil
}

// Close closes the socket.
func (c *Conn) Close() error {
	if c.socket == nil {
		return nil
	}
	return c.socket.Close()
}

// Get sends a command that the kernel answers with one message.
func (c *Conn) Get(command uint8, attributes Attributes) (genetlink.Message, error) {
	answers, err := c.execute(command, 0, attributes)
	if err != nil {
		return genetlink.Message{}, err
	}
	if len(answers) != 1 {
		return genetlink.Message{}, fmt.Errorf("nl80211 command %d got %d answers, not one", command, len(answers))
	}
	return answers[0], nil
}

// Dump sends a command that the kernel answers with a list.
func (c *Conn) Dump(command uint8, attributes Attributes) ([]genetlink.Message, error) {
	return c.execute(command, netlink.Dump, attributes)
}

// Set sends a command that the kernel does not answer, and waits until it is done.
func (c *Conn) Set(command uint8, attributes Attributes) error {
	_, err := c.execute(command, netlink.Acknowledge, attributes)
	return err
}

func (c *Conn) execute(command uint8, flags netlink.HeaderFlags, attributes Attributes) ([]genetlink.Message, error) {
	encoder := netlink.NewAttributeEncoder()
	if attributes != nil {
		attributes(encoder)
	}
	data, err := encoder.Encode()
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.resolve(); err != nil {
		return nil, err
	}
	request := genetlink.Message{Header: genetlink.Header{Command: command, Version: c.family.Version}, Data: data}
	answers, err := c.socket.Execute(request, c.family.ID, netlink.Request|flags)
	if !errors.Is(err, unix.ENOENT) {
		return answers, err
	}
	// Reloading cfg80211 gives the family a new number.
	stale := c.family.ID
	c.family.ID = 0
	if err := c.resolve(); err != nil {
		return nil, err
	}
	if c.family.ID == stale {
		return nil, err
	}
	return c.socket.Execute(request, c.family.ID, netlink.Request|flags)
}

func (c *Conn) resolve() error {
	if c.socket == nil {
		return ErrAbsent
	}
	if c.family.ID != 0 {
		return nil
	}
	family, err := c.socket.GetFamily(unix.NL80211_GENL_NAME)
	if errors.Is(err, os.ErrNotExist) {
		return ErrAbsent
	}
	if err != nil {
		return fmt.Errorf("look for nl80211: %w", err)
	}
	c.family = family
	return nil
}

// Raise brings an interface up.
func (c *Conn) Raise(name string) error { return c.setUp(name, unix.IFF_UP) }

// Lower takes an interface down.
func (c *Conn) Lower(name string) error { return c.setUp(name, 0) }

// setUp sets or clears IFF_UP. Any socket serves for that, so this one does.
func (c *Conn) setUp(name string, flag uint16) error {
	if c.socket == nil {
		return ErrAbsent
	}
	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	raw, err := c.socket.SyscallConn()
	if err != nil {
		return err
	}
	var ioctlErr error
	err = raw.Control(func(fd uintptr) {
		if ioctlErr = unix.IoctlIfreq(int(fd), unix.SIOCGIFFLAGS, request); ioctlErr == nil {
			request.SetUint16(request.Uint16()&^unix.IFF_UP | flag)
			ioctlErr = unix.IoctlIfreq(int(fd), unix.SIOCSIFFLAGS, request)
		}
	})
	return errors.Join(err, ioctlErr)
}

// On addresses a request to the interface with that index, and adds more to it.
func On(index int, more ...Attributes) Attributes {
	return func(e *netlink.AttributeEncoder) {
		e.Uint32(unix.NL80211_ATTR_IFINDEX, uint32(index))
		for _, add := range more {
			add(e)
		}
	}
}

// Find returns the value of the attribute that path leads to, through nested ones.
func Find(data []byte, path ...uint16) ([]byte, bool) {
	if len(path) == 0 {
		return data, true
	}
	decoder, err := netlink.NewAttributeDecoder(data)
	if err != nil {
		return nil, false
	}
	for decoder.Next() {
		if decoder.Type() == path[0] {
			return Find(decoder.Bytes(), path[1:]...)
		}
	}
	return nil, false
}

// Number returns the 32-bit attribute that path leads to.
func Number(data []byte, path ...uint16) (uint32, bool) {
	value, _ := Find(data, path...)
	if len(value) != 4 {
		return 0, false
	}
	return binary.NativeEndian.Uint32(value), true
}

// Has reports whether path leads to an attribute, which is all that a flag says.
func Has(data []byte, path ...uint16) bool {
	_, ok := Find(data, path...)
	return ok
}

// Items yields the members of the list that path leads to.
func Items(data []byte, path ...uint16) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		list, _ := Find(data, path...)
		decoder, err := netlink.NewAttributeDecoder(list)
		for err == nil && decoder.Next() {
			if !yield(decoder.Bytes()) {
				return
			}
		}
	}
}
