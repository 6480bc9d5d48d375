// Package resolved has systemd-resolved send the queries for some domains to a server on one interface.
// resolved forgets that when the interface goes, so there is nothing to undo.
package resolved

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/systembus"
)

// UpstreamFile lists the servers that resolved asks about names in general.
const UpstreamFile = "/run/systemd/resolve/resolv.conf"

const (
	service = "org.freedesktop.resolve1"
	path    = "/org/freedesktop/resolve1"
	manager = service + ".Manager."

	// patience bounds a conversation. resolved may have to start polkit before it answers.
	patience = 10 * time.Second
	// retryPause is the wait after a failure, and for a bus that is not there.
	retryPause = 30 * time.Second
)

// ErrAbsent means that resolved does not run in this network namespace.
var ErrAbsent = errors.New("systemd-resolved does not run")

// IsStub reports whether addr is one at which resolved listens.
func IsStub(addr netip.Addr) bool {
	return addr == netip.AddrFrom4([4]byte{127, 0, 0, 53}) || addr == netip.AddrFrom4([4]byte{127, 0, 0, 54})
}

// Link is what resolved is told.
type Link struct {
	Ifindex int
	Server  netip.Addr // IPv4
	Domains []string
}

// Keep tells resolved of the link, and again whenever resolved starts, until ctx ends. It reports the outcome of each try.
func Keep(ctx context.Context, link Link, report func(error)) {
	for {
		err := follow(ctx, link, report)
		if ctx.Err() != nil {
			return
		}
		report(err)
		select {
		case <-ctx.Done():
			return
		case <-time.After(retryPause):
		}
	}
}

// follow is Keep for as long as one connection to the bus lasts.
func follow(ctx context.Context, link Link, report func(error)) error {
	// The bus serves every network namespace, and in resolved's the index would be another interface's.
	if !systembus.IsInThisNetwork() {
		return ErrAbsent
	}
	bus, err := systembus.Connect(ctx)
	if err != nil {
		return err
	}
	defer bus.Close()
	changes := make(chan *dbus.Signal, 4)
	bus.Signal(changes)
	if err := bus.AddMatchSignalContext(ctx, dbus.WithMatchSender("org.freedesktop.DBus"),
		dbus.WithMatchMember("NameOwnerChanged"), dbus.WithMatchArg(0, service)); err != nil {
		return err
	}
	for {
		err := link.tell(ctx, bus.Object(service, path))
		report(err)
		var retry <-chan time.Time
		if err != nil && !errors.Is(err, ErrAbsent) {
			retry = time.After(retryPause)
		}
		select {
		case <-retry:
		case _, open := <-changes: // it closes with the connection, which ends with ctx
			if !open {
				return ErrAbsent
			}
		}
	}
}

// The arguments of resolved's methods.
type (
	server struct {
		Family  int32
		Address []byte
	}
	domain struct {
		Name      string
		RouteOnly bool // it is not searched for names with one label
	}
)

// tell names the server last, so that it never gets a query for another domain.
func (l Link) tell(ctx context.Context, resolved dbus.BusObject) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	domains := make([]domain, len(l.Domains))
	for i, name := range l.Domains {
		domains[i] = domain{Name: name, RouteOnly: true}
	}
	for _, setting := range []struct {
		method string
		value  dbus.Variant
	}{
		{"SetLinkDefaultRoute", dbus.MakeVariant(false)},
		{"SetLinkDomains", dbus.MakeVariant(domains)},
		{"SetLinkLLMNR", dbus.MakeVariant("no")}, // it would flood the mesh for each name with one label
		{"SetLinkDNSOverTLS", dbus.MakeVariant("no")},
		{"SetLinkDNSSEC", dbus.MakeVariant("no")},
		{"SetLinkDNS", dbus.MakeVariant([]server{{unix.AF_INET, l.Server.AsSlice()}})},
	} {
		err := resolved.CallWithContext(ctx, manager+setting.method, dbus.FlagNoAutoStart, int32(l.Ifindex), setting.value.Value()).Err
		if failure, ok := errors.AsType[dbus.Error](err); ok && slices.Contains(systembus.NotRunning, failure.Name) {
			return ErrAbsent
		}
		if err != nil {
			return fmt.Errorf("%s: %w", setting.method, err)
		}
	}
	return nil
}
