// Package manager asks the programs that run a host's Wi-Fi, NetworkManager and
// wpa_supplicant, to let go of an interface and to take it back. Neither
// remembers that across a reboot.
package manager

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"meshd/internal/kernel/systembus"
	"meshd/internal/wire"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"
)

const (
	nmService = "org.freedesktop.NetworkManager"
	nmPath    = "/org/freedesktop/NetworkManager"
	nmDevice  = nmService + ".Device"

	// patience bounds a conversation. NetworkManager may have to start polkit before it answers.
	patience = 10 * time.Second
)

// NetworkManager is NetworkManager's hold on the interface of that name.
type NetworkManager string

// Holds reports whether NetworkManager runs, and manages the interface. The address
// tells it from one of the same name in another network namespace, since the bus serves them all.
func (m NetworkManager) Holds(address wire.MAC) (bool, error) {
	var managed bool
	var known string
	err := m.withDevice(func(ctx context.Context, device dbus.BusObject) error {
		get := func(property string) *dbus.Call {
			return device.CallWithContext(ctx, "org.freedesktop.DBus.Properties.Get", dbus.FlagNoAutoStart, nmDevice, property)
		}
		return errors.Join(get("Managed").Store(&managed), get("HwAddress").Store(&known))
	})
	if err != nil {
		return false, fmt.Errorf("%s: ask NetworkManager whether it manages the interface: %w", m, err)
	}
	return managed && strings.EqualFold(known, address.String()), nil
}

// WasRefused reports whether err is NetworkManager's or the bus's no. After another error, such as a timeout, it may yet obey.
func WasRefused(err error) bool { return errors.As(err, new(dbus.Error)) }

// Release has NetworkManager leave the interface alone, and waits until its wpa_supplicant has too.
func (m NetworkManager) Release() error {
	if err := m.setManaged(false); err != nil {
		return fmt.Errorf("%[1]s: take the interface from NetworkManager: %[2]w; run: nmcli device set %[1]s managed no", m, err)
	}
	// As wpa_supplicant lets go, it takes the interface down and resets its mode.
	Supplicant(m).awaitGone()
	return nil
}

// Resume has NetworkManager manage the interface again.
func (m NetworkManager) Resume() error {
	if err := m.setManaged(true); err != nil {
		return fmt.Errorf("%[1]s: give the interface back to NetworkManager: %[2]w; run: nmcli device set %[1]s managed yes", m, err)
	}
	return nil
}

func (m NetworkManager) setManaged(managed bool) error {
	return m.withDevice(func(ctx context.Context, device dbus.BusObject) error {
		return device.CallWithContext(ctx, "org.freedesktop.DBus.Properties.Set", dbus.FlagNoAutoStart,
			nmDevice, "Managed", dbus.MakeVariant(managed)).Err
	})
}

// withDevice calls use with the interface's object on the system bus. If there is none, it succeeds without that.
func (m NetworkManager) withDevice(use func(context.Context, dbus.BusObject) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	bus, err := systembus.Connect(ctx)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ECONNREFUSED) {
		return nil
	}
	if err != nil {
		return err
	}
	defer bus.Close()
	var device dbus.ObjectPath
	err = bus.Object(nmService, nmPath).CallWithContext(ctx, nmService+".GetDeviceByIpIface", dbus.FlagNoAutoStart, string(m)).Store(&device)
	if failure, ok := errors.AsType[dbus.Error](err); ok && slices.Contains(absences, failure.Name) {
		return nil
	}
	if err != nil {
		return err
	}
	return use(ctx, bus.Object(nmService, device))
}

// absences are the errors that mean that NetworkManager does not run, or does not know the interface.
var absences = append([]string{nmService + ".UnknownDevice"}, systembus.NotRunning...)
