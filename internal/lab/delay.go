package lab

import (
	"context"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// mostDelayed is how many frames a delay line holds: a second of full ones at 100 Mbit/s. It drops any more.
const mostDelayed = 8192

// delayLine sends each frame that arrives on a device out of it again, later. It stands in for netem, which many kernels lack.
type delayLine struct {
	conn    *packet.Conn
	frames  chan delayed
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

type delayed struct {
	frame []byte
	due   time.Time
}

// openDelayLine works in the namespace of the calling thread.
func openDelayLine(device *netlink.LinkAttrs, delay time.Duration) (*delayLine, error) {
	conn, err := packet.Listen(&net.Interface{Index: device.Index}, packet.Raw, unix.ETH_P_ALL, nil)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	l := &delayLine{conn: conn, frames: make(chan delayed, mostDelayed), cancel: cancel}
	l.workers.Go(func() { l.take(delay) })
	l.workers.Go(func() { l.release(ctx) })
	return l, nil
}

func (l *delayLine) take(delay time.Duration) {
	defer close(l.frames)
	buffer := make([]byte, 1<<16)
	for {
		n, _, err := l.conn.ReadFrom(buffer)
		if err != nil {
			return
		}
		select {
		case l.frames <- delayed{slices.Clone(buffer[:n]), time.Now().Add(delay)}:
		default:
		}
	}
}

func (l *delayLine) release(ctx context.Context) {
	const macSize = 6
	for d := range l.frames {
		select {
		case <-time.After(time.Until(d.due)):
			_, _ = l.conn.WriteTo(d.frame, &packet.Addr{HardwareAddr: d.frame[:macSize]}) // a frame that cannot be sent is lost
		case <-ctx.Done():
			return
		}
	}
}

func (l *delayLine) close() {
	l.cancel()
	l.conn.Close()
	l.workers.Wait()
}
