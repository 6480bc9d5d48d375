// Package udpswitch runs a udplink.Switch between the kernel's sockets and a
// TAP, in a goroutine of its own. To the rest of the daemon the TAP is one more Ethernet interface.
package udpswitch

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"meshd/internal/config"
	"meshd/internal/identity"
	"meshd/internal/kernel/poll"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/udp"
	"meshd/internal/proto"
	"meshd/internal/udplink"
)

// Env is what a Runner works with. Only Wake is called off the daemon's loop.
type Env struct {
	Keys     *identity.Keyring
	Prefixes []netip.Prefix // the mesh's
	// Tun returns the index of the interface on which packets from the mesh arrive.
	Tun func() int
	// Protect keeps what is sent from some UDP ports out of the mesh.
	Protect func(ports []uint16)
	// Wake says that HasNews may be true.
	Wake func()
}

// Runner owns the Switch, its descriptors and its goroutines. Its methods belong to the daemon's loop.
type Runner struct {
	env       Env
	listening netip.AddrPort // what the listener was opened for
	news      atomic.Bool
	lookups   sync.WaitGroup
	ctx       context.Context // of the look-ups
	cancel    context.CancelFunc

	// These change only while the goroutine is stopped.
	stop             func() // nil while it is
	poller           *poll.Poller
	device           *udp.Device
	listener, dialer *udp.Socket
	tun              int

	mu     sync.Mutex
	core   *udplink.Switch
	buffer [udplink.MaxFrame + 1]byte // what is too long for the Switch is still so when cut to this
}

// New returns a Runner that has nothing open.
func New(env Env) *Runner {
	r := &Runner{env: env}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	c := udplink.Config{Keys: env.Keys, Prefixes: env.Prefixes}
	rand.Read(c.Seed[:])
	r.core = udplink.New(c, driver{r})
	return r
}

// Follow opens what the settings need, closes the rest, and repairs the TAP. It returns what it could not do.
func (r *Runner) Follow(settings config.UDP) (failures []error) {
	if r.poller == nil && !settings.Used() {
		return nil
	}
	if r.poller == nil {
		var err error
		if r.poller, err = poll.New(); err != nil {
			return []error{err}
		}
	}
	r.pause()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tun = r.env.Tun()
	r.core.SetPeers(time.Now(), settings.Peers)
	failures = []error{r.followDevice(settings.Used()), r.followListener(settings.Listen), r.followDialer(len(settings.Peers) > 0)}
	var ports []uint16
	for _, socket := range r.sockets() {
		ports = append(ports, socket.Bound().Port())
	}
	if r.env.Protect(ports); settings.Used() {
		r.resume()
	}
	r.news.Store(true)
	return slices.DeleteFunc(failures, func(err error) bool { return err == nil })
}

func (r *Runner) followDevice(wanted bool) (err error) {
	if r.device != nil {
		if err = r.device.Repair(); wanted && !errors.Is(err, udp.ErrDeviceGone) {
			return err
		}
		r.poller.Remove(r.device.FD())
		r.device, err = nil, r.device.Close()
	}
	if !wanted {
		return err
	}
	if r.device, err = udp.OpenDevice(r.core.MAC(), proto.MTU); err == nil {
		r.poller.Add(r.device.FD())
	}
	return err
}

func (r *Runner) followListener(on netip.AddrPort) (err error) {
	if r.listener != nil && on != r.listening {
		r.core.StopListening(time.Now())
		r.closeSocket(&r.listener)
	}
	if r.listener != nil || !on.IsValid() {
		return nil
	}
	r.listening = on
	switch r.listener, err = r.openSocket(on); {
	case err == nil:
		return nil
	case errors.Is(err, unix.EACCES):
		return fmt.Errorf("cannot listen on %v: %w; choose a port above 1023, or give meshd CAP_NET_BIND_SERVICE", on, err)
	default:
		return fmt.Errorf("cannot listen on %v: %w; \"ss -ulpn\" shows who has which port", on, err)
	}
}

// followDialer keeps a socket apart from the listener's, which may be bound to an address that does not reach the peers.
func (r *Runner) followDialer(wanted bool) (err error) {
	if r.dialer != nil && !wanted {
		r.closeSocket(&r.dialer)
	}
	if r.dialer != nil || !wanted {
		return nil
	}
	if r.dialer, err = r.openSocket(netip.AddrPortFrom(netip.IPv6Unspecified(), 0)); err != nil {
		return fmt.Errorf("cannot open a socket to dial the peers: %w", err)
	}
	return nil
}

func (r *Runner) openSocket(on netip.AddrPort) (*udp.Socket, error) {
	socket, err := udp.Listen(on)
	if err == nil {
		r.poller.Add(socket.FD())
	}
	return socket, err
}

func (r *Runner) closeSocket(socket **udp.Socket) {
	r.core.Dropped[udplink.SocketFull] += (*socket).Overflows()
	r.poller.Remove((*socket).FD())
	_ = (*socket).Close() // closing a UDP socket reports nothing
	*socket = nil
}

func (r *Runner) sockets() []*udp.Socket {
	return slices.DeleteFunc([]*udp.Socket{r.listener, r.dialer}, func(s *udp.Socket) bool { return s == nil })
}

// Interfaces names the TAP, if there is one.
func (r *Runner) Interfaces() []string {
	if r.device == nil {
		return nil
	}
	return []string{rtnl.UDPDeviceName}
}

// HasNews reports whether the links or the peers may have changed since it was last called.
func (r *Runner) HasNews() bool { return r.news.Swap(false) }

// Report is a Runner at one moment.
type Report struct {
	Listening netip.AddrPort // not valid unless the port is open
	Links     []udplink.LinkState
	Peers     []udplink.PeerState
	Dropped   map[udplink.Reason]uint64
}

// Report waits for at most one turn of the goroutine.
func (r *Runner) Report() Report {
	r.mu.Lock()
	defer r.mu.Unlock()
	report := Report{Links: r.core.Links(), Peers: r.core.Peers(), Dropped: maps.Clone(r.core.Dropped)}
	if r.listener != nil {
		report.Listening = r.listener.Bound()
	}
	for _, socket := range r.sockets() {
		report.Dropped[udplink.SocketFull] += socket.Overflows()
	}
	return report
}

// Close tells the other ends, and removes the TAP.
func (r *Runner) Close() error {
	r.cancel()
	err := errors.Join(r.Follow(config.UDP{})...)
	if r.lookups.Wait(); r.poller != nil {
		err = errors.Join(err, r.poller.Close())
	}
	return err
}
