package lab

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"

	"meshd/internal/wire"
)

// Config describes a medium.
type Config struct {
	Links []Link
	// Deaf turns overhearing off: a unicast frame reaches only its addressee.
	Deaf bool
	// Tries is how often a unicast frame is sent to its addressee before it
	// counts as lost, as with 802.11 retries. The default is 1.
	Tries int
	// Offloads leaves checksum and segmentation offloads on. A burst of TCP
	// then crosses the medium, and is lost or counted, as one large frame.
	Offloads bool
	// MTU defaults to 1500.
	MTU int
}

func (c Config) check() error {
	if len(c.Links) == 0 {
		return errors.New("a medium needs at least one link")
	}
	if c.Tries < 0 {
		return fmt.Errorf("a medium has %d tries; it needs at least 1", c.Tries)
	}
	for _, link := range c.Links {
		if link.A == link.B || min(link.A, link.B) < 0 || max(link.A, link.B) > maxNode {
			return fmt.Errorf("link %d-%d must join two different nodes from 0 to %d", link.A, link.B, maxNode)
		}
	}
	return nil
}

// Medium copies each frame that a radio sends to the radios in its range.
// Every change to it is atomic, and in force when the method returns.
//
// It is a namespace of its own, the air. Each radio is a veth whose other end,
// its port, is in the air, where an nftables chain does the copying.
type Medium struct {
	config Config
	air    *Host
	radios map[int]*Radio

	mu    sync.Mutex // guards nft and the mutable fields of the radios
	nft   *nftables.Conn
	table *nftables.Table
	pipes int // made so far
	// closed keeps nft from dialling a namespace by a descriptor that has been reused.
	closed bool
}

// reach is one direction of a link.
type reach struct {
	loss  float64
	cut   bool
	limit int   // 0 for none
	pipe  *pipe // nil unless it has a Shape
}

// AddMedium adds a medium, on which each node in its links gets one more radio.
// Nodes that do not exist yet are made.
func (l *Lab) AddMedium(config Config) (*Medium, error) {
	m, err := l.newMedium(config)
	if err != nil {
		return nil, err
	}
	for _, id := range slices.Sorted(maps.Keys(m.radios)) {
		node, err := l.ensureNode(id)
		if err != nil {
			return nil, err
		}
		radio, nth := m.radios[id], len(node.Radios)
		radio.host, radio.Name = node.Host, fmt.Sprintf("radio%d", nth)
		radio.MAC = wire.MAC{2, 0, 0, byte(nth), byte(id >> 8), byte(id)}
		node.Radios = append(node.Radios, radio)
	}
	return m, m.plugAll()
}

// newMedium leaves it to the caller to give each radio a host, name and MAC.
func (l *Lab) newMedium(config Config) (*Medium, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	config.Tries, config.MTU = cmp.Or(config.Tries, 1), cmp.Or(config.MTU, 1500)
	air, err := l.AddHost("air")
	if err != nil {
		return nil, err
	}
	// The ports must not speak for themselves.
	if err := air.SetSysctl("net.ipv6.conf.default.disable_ipv6", "1"); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	m := &Medium{config: config, air: air, radios: map[int]*Radio{}}
	if err := m.dial(); err != nil {
		return nil, err
	}
	m.table = m.nft.AddTable(&nftables.Table{Name: "air", Family: nftables.TableFamilyNetdev})
	for _, link := range config.Links {
		for from, to := range map[int]int{link.A: link.B, link.B: link.A} {
			if m.radios[from] == nil {
				m.radios[from] = &Radio{medium: m, id: from, reaches: map[int]*reach{}}
			}
			m.radios[from].reaches[to] = new(reach)
		}
	}
	return m, l.own(m.close)
}

func (m *Medium) close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, radio := range m.radios {
		radio.closeSender()
		radio.index = 0
		for _, reach := range radio.reaches {
			reach.pipe.stop()
		}
	}
	m.closed = true
	return m.nft.CloseLasting()
}

func (m *Medium) dial() error {
	nft, err := nftables.New(nftables.WithNetNSFd(m.air.ns.Fd()), nftables.AsLasting(), nftables.WithSockOptions(widen))
	if err == nil {
		m.nft = nft
	}
	return m.air.failed("open nftables", err)
}

// widen makes room for the rules of a radio with hundreds of neighbours, which
// are sent as one message and echoed back.
func widen(conn *netlink.Conn) error {
	const size = 4 << 20
	return errors.Join(conn.SetReadBuffer(size), conn.SetWriteBuffer(size))
}

func (m *Medium) plugAll() error {
	for _, radio := range m.radios {
		radio.addCounters()
		if err := radio.Plug(); err != nil {
			return err
		}
	}
	return nil
}

// SetLoss has the link lose that share of frames, from 0 to 1, each way.
func (m *Medium) SetLoss(a, b int, share float64) error {
	return m.setLoss(share, Link{a, b}, Link{b, a})
}

// SetLossFrom is SetLoss for one direction.
func (m *Medium) SetLossFrom(sender, receiver int, share float64) error {
	return m.setLoss(share, Link{sender, receiver})
}

func (m *Medium) setLoss(share float64, directions ...Link) error {
	if err := checkShare("loss", share); err != nil {
		return err
	}
	return m.change(func(r *reach) { r.loss = share }, directions...)
}

// Cut silences a link. Neither end loses its carrier.
func (m *Medium) Cut(a, b int) error {
	return m.change(func(r *reach) { r.cut = true }, Link{a, b}, Link{b, a})
}

// Reconnect undoes Cut. The link has the loss and size limit that it had before.
func (m *Medium) Reconnect(a, b int) error {
	return m.change(func(r *reach) { r.cut = false }, Link{a, b}, Link{b, a})
}

// LimitSize has the link silently lose frames with more than that many bytes
// after the Ethernet header. Zero lifts the limit.
func (m *Medium) LimitSize(a, b, bytes int) error {
	return m.change(func(r *reach) { r.limit = bytes }, Link{a, b}, Link{b, a})
}

func (m *Medium) change(edit func(*reach), directions ...Link) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, d := range directions {
		sender, reach, err := m.find(d)
		if err != nil {
			return err
		}
		edit(reach)
		sender.queueRules()
	}
	return m.commit()
}

func (m *Medium) find(direction Link) (*Radio, *reach, error) {
	sender := m.radios[direction.A]
	if sender == nil || sender.reaches[direction.B] == nil {
		return nil, nil, fmt.Errorf("nodes %d and %d have no link on this medium", direction.A, direction.B)
	}
	return sender, sender.reaches[direction.B], nil
}

func (m *Medium) commit() error {
	if m.closed {
		return errClosed
	}
	err := m.nft.Flush()
	if err != nil {
		// A failed batch can leave answers unread, which the next would take for its own.
		err = errors.Join(err, m.nft.CloseLasting(), m.dial())
	}
	return m.air.failed("change the medium (needs nftables with netdev, dup and numgen in the kernel)", err)
}

func checkShare(name string, share float64) error {
	if share >= 0 && share <= 1 {
		return nil
	}
	return fmt.Errorf("%s is %v; it must be between 0 and 1", name, share)
}
