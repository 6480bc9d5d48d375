// Package rfkill reads and sets the switches that keep Wi-Fi radios silent.
package rfkill

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"
)

const device = "/dev/rfkill"

// event is what the device reads and writes. Newer kernels have more fields, and leave them out of a short read.
type event struct {
	Index      uint32
	Type, Op   uint8
	Soft, Hard bool
}

const (
	eventSize = 8
	typeWLAN  = 1
	opAdd     = 0
	opChange  = 2
)

// Switch is one of the kernel's switches for Wi-Fi, at one moment.
type Switch struct {
	index uint32
	// Phy names the radio that it belongs to. A laptop has one more, that belongs to none and hard-blocks its built-in radio.
	Phy string
	// Device is the path in sysfs of what it belongs to.
	Device string
	// Soft is the block that software sets, and Hard the one that it cannot lift.
	Soft, Hard bool
}

// List returns the switches. It needs no privilege. A kernel without rfkill has none.
func List() ([]Switch, error) {
	// Go's poller would turn the end of the list into a wait.
	fd, err := unix.Open(device, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENODEV) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", device, err)
	}
	defer unix.Close(fd)
	var switches []Switch
	// A new reader is told of each switch as if it had just been added.
	for buffer := make([]byte, eventSize); ; {
		n, err := unix.Read(fd, buffer)
		if errors.Is(err, unix.EAGAIN) {
			return switches, nil
		}
		var e event
		if err == nil {
			_, err = binary.Decode(buffer[:n], binary.NativeEndian, &e)
		}
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", device, err)
		}
		if e.Type == typeWLAN && e.Op == opAdd {
			switches = append(switches, describe(e))
		}
	}
}

// describe reads only the switch's link in sysfs. What that leads to is hidden from other network namespaces.
func describe(e event) Switch {
	target, _ := os.Readlink(fmt.Sprint("/sys/class/rfkill/rfkill", e.Index))
	s := Switch{index: e.Index, Soft: e.Soft, Hard: e.Hard}
	s.Device, _, _ = strings.Cut(target, "/rfkill")
	if path.Base(path.Dir(s.Device)) == "ieee80211" {
		s.Phy = path.Base(s.Device)
	}
	return s
}

// SetSoft sets or lifts the soft block.
func (s Switch) SetSoft(blocked bool) error {
	file, err := os.OpenFile(device, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	return binary.Write(file, binary.NativeEndian, event{Index: s.index, Type: typeWLAN, Op: opChange, Soft: blocked})
}
