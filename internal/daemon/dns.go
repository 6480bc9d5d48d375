package daemon

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"meshd/internal/config"
	"meshd/internal/control"
	"meshd/internal/daemon/resolver"
	"meshd/internal/daemon/worker"
	"meshd/internal/kernel"
	"meshd/internal/kernel/resolved"
	"meshd/internal/names"
	"meshd/internal/proto"
)

// nameService keeps the resolver on mesh0, and systemd-resolved told of it.
type nameService struct {
	resolver *resolver.Resolver
	mailbox  *worker.Mailbox
	workers  *worker.Group
	warnings *warnings

	ifindex     int    // of the interface that resolved is told of
	stopTelling func() // nil before the first follow
	told        bool
}

func (s *nameService) follow(c config.Config, tun *kernel.Tun) {
	s.resolver.Follow(resolver.Settings{LANs: c.Node.Announce, ShareUplink: c.Node.ShareUplink, ResolvConf: c.ResolvConf}, tun.Name(), tun.Index())
	if tun.Index() == s.ifindex {
		return
	}
	if s.stopTelling != nil {
		s.stopTelling()
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.ifindex, s.stopTelling, s.told = tun.Index(), cancel, false
	link := resolved.Link{Ifindex: tun.Index(), Server: s.resolver.Address(), Domains: s.resolver.Domains()}
	s.workers.Go(func() {
		resolved.Keep(ctx, link, func(err error) {
			s.mailbox.Post(func() {
				if ctx.Err() == nil {
					s.noteOutcome(err)
				}
			})
		})
	})
}

func (s *nameService) noteOutcome(err error) {
	if s.told = err == nil; s.told || errors.Is(err, resolved.ErrAbsent) {
		s.warnings.set(aboutResolved)
		return
	}
	s.warnings.set(aboutResolved, "systemd-resolved does not know of "+names.Domain+" ("+err.Error()+"); "+
		"install polkitd and the package's polkit rule, or run meshd as root")
}

func (s *nameService) describe(snapshot *control.Snapshot) {
	snapshot.Status.Resolver, snapshot.Status.Resolved = s.resolver.Address(), s.told
	s.resolver.Count(&snapshot.Counters)
}

func (s *nameService) close() {
	if s.resolver.Close(); s.stopTelling != nil {
		s.stopTelling()
	}
}

// meshNames is the node, as the resolver sees it.
type meshNames struct {
	node      *proto.Node
	now       func() time.Time
	ownUplink func() bool // reports whether the host's own default route works, so that no gateway is used
}

func hostOf(l proto.Listing, ok bool) (names.Host, bool) {
	return names.Host{Label: l.Label, Alias: l.Alias, Addresses: l.Addresses}, ok
}

func (m meshNames) Named(label string) (names.Host, bool)      { return hostOf(m.node.Named(label)) }
func (m meshNames) Holding(addr netip.Addr) (names.Host, bool) { return hostOf(m.node.Holding(addr)) }
func (m meshNames) HostName() string                           { return string(hostName()) }

func (m meshNames) Own() names.Host {
	own, _ := m.Holding(m.node.Addresses()[0])
	return own
}

func (m meshNames) Gateways() []netip.Addr {
	if m.ownUplink() {
		return nil
	}
	return m.node.Forwarders(m.now())
}
