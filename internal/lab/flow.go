package lab

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A datagram is its number, repeated. Two copies show that it was altered.
const (
	numberLen   = 4
	minDatagram = 2 * numberLen
	maxDatagram = 65507
)

// FlowOptions say what a flow sends.
type FlowOptions struct {
	Label
	// Rate is in datagrams a second. The default is 50.
	Rate float64
	// Size is the UDP payload, from 8 bytes up. The default is 1000.
	Size int
	// Count is how many datagrams to send. The default is ten minutes' worth.
	Count int
}

// Flow is a stream of numbered UDP datagrams at a constant rate, and the record
// of what became of each.
type Flow struct {
	options FlowOptions
	to      netip.AddrPort
	out, in net.PacketConn
	icmp    *icmpSocket
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu        sync.Mutex
	datagrams []Datagram
	altered   int
	answers   []Answer
}

// Flow starts a flow to an address of sink, or one that leads there. The first
// datagram leaves at once.
func (h *Host) Flow(sink Endpoint, to netip.Addr, options FlowOptions) (*Flow, error) {
	options.Rate, options.Size = cmp.Or(options.Rate, 50), cmp.Or(options.Size, 1000)
	options.Count = cmp.Or(options.Count, max(1, int(options.Rate*600)))
	if err := options.check(to); err != nil {
		return nil, h.failed("start a flow", err)
	}
	if options.Rate < 0 || options.Size < minDatagram || options.Size > maxDatagram {
		return nil, fmt.Errorf("a flow needs a positive rate and a size from %d to %d, not %v and %d",
			minDatagram, maxDatagram, options.Rate, options.Size)
	}
	f := &Flow{options: options}
	if err := f.open(h, sink.host(), to); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	f.cancel = cancel
	f.workers.Go(func() { f.send(ctx) })
	f.workers.Go(f.receive)
	f.workers.Go(f.collectErrors)
	return f, h.lab.own(infallible(f.Stop))
}

func (f *Flow) open(source, sink *Host, to netip.Addr) (err error) {
	udp := network("udp", to)
	if f.in, err = sink.listenPacket(udp, fmt.Sprintf(":%d", f.options.Port), deepBuffer); err != nil {
		return err
	}
	f.to = netip.AddrPortFrom(to, localPort(f.in))
	if f.out, err = source.listenPacket(udp, ":0", f.options.sockopts(to)...); err != nil {
		return errors.Join(err, f.in.Close())
	}
	if f.icmp, err = source.listenICMP(to); err != nil {
		return errors.Join(err, f.in.Close(), f.out.Close())
	}
	return nil
}

func localPort(udp net.PacketConn) uint16 { return udp.LocalAddr().(*net.UDPAddr).AddrPort().Port() }

// Stop ends the flow, and keeps its record. Datagrams on their way are lost.
func (f *Flow) Stop() {
	f.cancel()
	f.out.Close()
	f.in.Close()
	f.icmp.Close()
	f.workers.Wait()
}

func (f *Flow) payload(number uint32) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint32(nil, number), f.options.Size/numberLen+1)[:f.options.Size]
}

func (f *Flow) send(ctx context.Context) {
	began, to := time.Now(), net.UDPAddrFromAddrPort(f.to)
	for number := range f.options.Count {
		due := began.Add(time.Duration(float64(number) / f.options.Rate * float64(time.Second)))
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Until(due)):
		}
		f.mu.Lock()
		f.datagrams = append(f.datagrams, Datagram{Sent: time.Now()})
		f.mu.Unlock()
		if _, err := f.out.WriteTo(f.payload(uint32(number)), to); err != nil {
			f.mu.Lock()
			f.datagrams[number].Refused = err
			f.mu.Unlock()
		}
	}
}

func (f *Flow) receive() {
	buffer := make([]byte, maxPacket)
	for {
		n, from, err := f.in.ReadFrom(buffer)
		if err != nil {
			return
		}
		now, number := time.Now(), binary.BigEndian.Uint32(buffer)
		intact := bytes.Equal(buffer[:n], f.payload(number))
		f.mu.Lock()
		if !intact || uint64(number) >= uint64(len(f.datagrams)) {
			f.altered++
		} else if d := &f.datagrams[number]; d.Delivered() {
			d.Duplicates++
		} else {
			d.Arrived, d.From = now, from.(*net.UDPAddr).AddrPort().Addr()
		}
		f.mu.Unlock()
	}
}

func (f *Flow) collectErrors() {
	ports := binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(nil, localPort(f.out)), f.to.Port())
	for {
		m, err := f.icmp.read()
		if err != nil {
			return
		}
		if m.protocol == unix.IPPROTO_UDP && bytes.HasPrefix(m.about, ports) {
			f.mu.Lock()
			f.answers = append(f.answers, m.Answer)
			f.mu.Unlock()
		}
	}
}
