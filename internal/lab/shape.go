package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/google/nftables"
	"github.com/vishvananda/netlink"
)

// Shape is a link's speed and delay, as if a modem were on the way. The radios' drivers know nothing of it.
// It holds for broadcasts and for frames to the link's far end. Frames to others are overheard at once.
type Shape struct {
	// BitRate is in bit/s, with Ethernet's header; 0 for no limit.
	BitRate int
	// Queue is the longest that a frame waits for its turn at that rate. Later ones are dropped. The default is 100 ms.
	Queue time.Duration
	// Delay is what every frame takes, one way.
	Delay time.Duration
}

func (s Shape) check() error {
	const slowest, fastest, longest = 10_000, 1_000_000_000, 10 * time.Second
	if s.BitRate != 0 && (s.BitRate < slowest || s.BitRate > fastest) {
		return fmt.Errorf("a link's bit rate is %d; it must be between %d and %d, or 0", s.BitRate, slowest, fastest)
	}
	if min(s.Queue, s.Delay) < 0 || max(s.Queue, s.Delay) > longest {
		return fmt.Errorf("a link's queue is %v and its delay %v; each must be between 0s and %v", s.Queue, s.Delay, longest)
	}
	return nil
}

// SetShape gives a link that speed and delay, each way. Frames that were under way in its last shape are lost.
func (m *Medium) SetShape(a, b int, shape Shape) error {
	if err := shape.check(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return errClosed
	}
	return errors.Join(m.reshape(Link{a, b}, shape), m.reshape(Link{b, a}, shape))
}

func (m *Medium) reshape(direction Link, shape Shape) error {
	sender, reach, err := m.find(direction)
	if err != nil {
		return err
	}
	var fresh *pipe
	if shape.BitRate > 0 || shape.Delay > 0 {
		if fresh, err = m.openPipe(shape, m.radios[direction.B]); err != nil {
			return m.air.failed("shape a link (needs tbf in the kernel)", err)
		}
	}
	old := reach.pipe
	reach.pipe = fresh
	sender.queueRules()
	if old == nil {
		return m.commit()
	}
	m.nft.FlushChain(old.chain)
	m.nft.DelChain(old.chain)
	old.stop()
	return errors.Join(m.commit(), m.air.withLink(old.entrance.Name, netlink.LinkDel))
}

// pipe shapes one direction of a link. It is a veth in the air, with a token bucket on its entrance.
// A chain copies what comes out to the receiver's port.
type pipe struct {
	entrance netlink.LinkAttrs
	chain    *nftables.Chain
	line     *delayLine // nil without a delay
}

// openPipe makes a pipe, whose chain is in force from the next commit.
func (m *Medium) openPipe(shape Shape, receiver *Radio) (*pipe, error) {
	m.pipes++
	p := &pipe{entrance: m.device("in", m.pipes, firstPipe)}
	veth := netlink.NewVeth(p.entrance)
	veth.PeerName = fmt.Sprint("out", m.pipes)
	outlet := veth.PeerName
	err := m.air.Do(func() error {
		if err := netlink.LinkAdd(veth); err != nil {
			return err
		}
		exit, err := netlink.LinkByName(veth.PeerName)
		if err != nil {
			return err
		}
		if err := errors.Join(disableOffloads(veth.Name), shape.limit(veth), netlink.LinkSetUp(veth), netlink.LinkSetUp(exit)); err != nil {
			return err
		}
		if shape.Delay > 0 {
			outlet = veth.Name // the line sends each frame back through the veth
			p.line, err = openDelayLine(exit.Attrs(), shape.Delay)
		}
		return err
	})
	if err == nil {
		err = Await(context.Background(), kernelPatience, func() bool { return m.air.hasCarrier(veth.Name) && m.air.hasCarrier(veth.PeerName) })
	}
	if err != nil {
		p.stop()
		return nil, err
	}
	p.chain = m.nft.AddChain(m.ingress(outlet))
	m.nft.AddRule(&nftables.Rule{Table: m.table, Chain: p.chain, Exprs: copyTo(receiver.portIndex())})
	return p, nil
}

// limit puts the shape's token bucket on a device, if it has a bit rate.
func (s Shape) limit(device netlink.Link) error {
	if s.BitRate == 0 {
		return nil
	}
	// The burst makes up for a timer that is late.
	const usualQueue, lateness = 100 * time.Millisecond, 2 * time.Millisecond
	rate := uint64(s.BitRate / 8)
	bytes := func(d time.Duration) uint32 { return uint32(float64(rate) * d.Seconds()) }
	burst := bytes(lateness) + 2*uint32(device.Attrs().MTU)
	return netlink.QdiscAdd(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: device.Attrs().Index, Parent: netlink.HANDLE_ROOT},
		Rate:       rate, Buffer: netlink.Xmittime(rate, burst), Limit: burst + bytes(cmp.Or(s.Queue, usualQueue)),
	})
}

// stop ends the pipe's goroutines. It may be called on nil.
func (p *pipe) stop() {
	if p != nil && p.line != nil {
		p.line.close()
	}
}
