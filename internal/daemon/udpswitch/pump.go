package udpswitch

import (
	"context"
	"sync/atomic"
	"time"

	"meshd/internal/kernel/udp"
	"meshd/internal/udplink"
)

const (
	// batch is how much one turn takes from each descriptor.
	batch = 64

	lookupTimeout = 5 * time.Second
	// failurePause keeps a poller that fails from taking the processor.
	failurePause = 10 * time.Millisecond
)

// resume starts the goroutine.
func (r *Runner) resume() {
	var stopping atomic.Bool
	stopped := make(chan struct{})
	r.stop = func() {
		stopping.Store(true)
		r.poller.Wake()
		<-stopped
	}
	go func() {
		defer close(stopped)
		for !stopping.Load() {
			if _, err := r.poller.Wait(r.turn()); err != nil {
				time.Sleep(failurePause)
			}
		}
	}()
}

func (r *Runner) pause() {
	if r.stop != nil {
		r.stop()
		r.stop = nil
	}
}

// turn gives the Switch what the last wait found, and returns its deadline.
func (r *Runner) turn() time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	r.readSocket(now, r.listener)
	r.readSocket(now, r.dialer)
	r.readDevice(now)
	r.core.Tick(now)
	return r.core.Deadline()
}

func (r *Runner) readSocket(now time.Time, socket *udp.Socket) {
	if socket == nil || !r.poller.Ready(socket.FD()) {
		return
	}
	for range batch {
		d, ok := socket.Read(r.buffer[:])
		if !ok {
			return
		}
		if d.Ifindex == r.tun {
			r.core.Dropped[udplink.ThroughMesh]++
		} else {
			r.core.Receive(now, udplink.Path{Remote: d.From, Local: d.To, Listening: socket == r.listener}, d.Payload)
		}
	}
}

func (r *Runner) readDevice(now time.Time) {
	if r.device == nil || !r.poller.Ready(r.device.FD()) {
		return
	}
	for range batch {
		frame, err := r.device.Read(r.buffer[:])
		if err != nil {
			r.poller.Remove(r.device.FD()) // the daemon sees the interface go, and calls Follow
		}
		if frame == nil {
			return
		}
		r.core.Frame(now, frame)
	}
}

// driver serves the Switch, which is only ever called with the Runner's lock held.
type driver struct{ *Runner }

func (d driver) Send(to udplink.Path, datagram []byte) {
	socket := d.dialer
	if to.Listening {
		socket = d.listener
	}
	if socket == nil || !socket.Write(datagram, to.Local, to.Remote) {
		d.core.Dropped[udplink.SendFailed]++
	}
}

func (d driver) Deliver(frame []byte) {
	if d.device == nil || !d.device.Write(frame) {
		d.core.Dropped[udplink.DeviceFailed]++
	}
}

func (d driver) Resolve(peer udplink.Peer) {
	d.lookups.Go(func() {
		ctx, cancel := context.WithTimeout(d.ctx, lookupTimeout)
		defer cancel()
		endpoints := udp.Resolve(ctx, string(peer))
		d.mu.Lock()
		defer d.mu.Unlock()
		d.core.Resolved(time.Now(), peer, endpoints)
		d.poller.Wake()
	})
}

func (d driver) Changed() {
	if !d.news.Swap(true) {
		d.env.Wake()
	}
}
