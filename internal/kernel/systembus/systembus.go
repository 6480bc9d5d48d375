// Package systembus finds D-Bus's system bus.
package systembus

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"strings"

	"github.com/godbus/dbus/v5"
)

// NotRunning lists the errors that mean that nobody has the name that was called.
var NotRunning = []string{"org.freedesktop.DBus.Error.NameHasNoOwner", "org.freedesktop.DBus.Error.ServiceUnknown"}

// address is worked out here because the library's own search fails with an error that cannot be told from others.
func address() string {
	return cmp.Or(os.Getenv("DBUS_SYSTEM_BUS_ADDRESS"), "unix:path=/run/dbus/system_bus_socket")
}

// Connect returns a connection that ends with ctx.
func Connect(ctx context.Context) (*dbus.Conn, error) {
	return dbus.Connect(address(), dbus.WithContext(ctx))
}

// IsInThisNetwork reports whether the bus listens in the caller's network namespace, as the services on it then do.
func IsInThisNetwork() bool {
	const flagsField, pathField, listening = 3, 7, "00010000"
	path, _, _ := strings.Cut(strings.TrimPrefix(address(), "unix:path="), ",")
	wanted, err := os.Stat(path)
	if err != nil {
		return false
	}
	sockets, _ := os.ReadFile("/proc/thread-self/net/unix") // it lists those of one namespace
	for line := range strings.Lines(string(sockets)) {
		fields := strings.Fields(line)
		if len(fields) <= pathField || fields[flagsField] != listening || filepath.Base(fields[pathField]) != filepath.Base(path) {
			continue
		}
		if found, err := os.Stat(fields[pathField]); err == nil && os.SameFile(found, wanted) {
			return true
		}
	}
	return false
}
