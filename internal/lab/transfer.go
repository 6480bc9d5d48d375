package lab

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const (
	// The stream is one random block, repeated. Its length is prime, so that
	// data put in the wrong place does not match.
	blockLen = 131071
	// transferPatience bounds a transfer, beyond its Duration.
	transferPatience = 2 * time.Minute
)

// ErrAltered means that a transfer delivered other bytes than were sent.
var ErrAltered = errors.New("the stream was altered")

// TransferOptions say how much to send: either Bytes or for a Duration.
type TransferOptions struct {
	Label
	Bytes    int64
	Duration time.Duration
	// Congestion names TCP's congestion control, such as "cubic". The default is the machine's.
	Congestion string
}

// Throughput is what a transfer delivered, and the time from connecting to the
// last byte.
type Throughput struct {
	Bytes   int64
	Elapsed time.Duration
}

// Mbps returns megabits a second.
func (t Throughput) Mbps() float64 { return float64(t.Bytes) * 8 / 1e6 / t.Elapsed.Seconds() }

// Transfer sends one TCP stream to an address of sink, as fast as it goes, and
// checks every byte. It gives up when ctx ends, or two minutes past Duration.
func (h *Host) Transfer(ctx context.Context, sink Endpoint, to netip.Addr, options TransferOptions) (Throughput, error) {
	if err := options.check(to); err != nil {
		return Throughput{}, h.failed("start a transfer", err)
	}
	if (options.Bytes > 0) == (options.Duration > 0) {
		return Throughput{}, errors.New("a transfer needs either Bytes or a Duration")
	}
	var listener *net.TCPListener
	err := sink.host().Do(func() (err error) {
		listener, err = net.ListenTCP(network("tcp", to), &net.TCPAddr{Port: int(options.Port)})
		return err
	})
	if err != nil {
		return Throughput{}, sink.host().failed("listen", err)
	}
	defer listener.Close()
	ctx, cancel := context.WithTimeout(ctx, options.Duration+transferPatience)
	defer cancel()
	target := netip.AddrPortFrom(to, listener.Addr().(*net.TCPAddr).AddrPort().Port())
	conn, err := h.dialTCP(ctx, target, options.sockopts(to)...)
	if err != nil {
		return Throughput{}, err
	}
	if options.Congestion != "" {
		if err := setCongestion(conn, options.Congestion); err != nil {
			return Throughput{}, h.failed("choose "+options.Congestion, errors.Join(err, conn.Close()))
		}
	}
	result, err := stream(ctx, conn, listener, options)
	return result, h.failed(fmt.Sprintf("transfer to %v, after %d bytes", target, result.Bytes), errors.Join(ctx.Err(), err))
}

func setCongestion(conn net.Conn, name string) error {
	raw, err := conn.(*net.TCPConn).SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, name) })
	return errors.Join(closed, err)
}

func stream(ctx context.Context, out net.Conn, listener net.Listener, options TransferOptions) (Throughput, error) {
	block := make([]byte, blockLen)
	rand.Read(block)
	var sent, received int64
	began := time.Now()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		defer closeWith(ctx, out)()
		sent, err = pour(out, block, options)
		return err
	})
	group.Go(func() error {
		defer closeWith(ctx, listener)()
		in, err := listener.Accept()
		if err != nil {
			return err
		}
		defer closeWith(ctx, in)()
		received, err = verify(in, block)
		return err
	})
	err := group.Wait()
	if err == nil && received != sent {
		err = fmt.Errorf("%w: %d bytes were sent", ErrAltered, sent)
	}
	return Throughput{received, time.Since(began)}, err
}

// closeWith closes c when ctx ends or the result is called.
func closeWith(ctx context.Context, c io.Closer) func() {
	stop := context.AfterFunc(ctx, func() { c.Close() })
	return func() {
		stop()
		c.Close()
	}
}

func pour(out io.Writer, block []byte, options TransferOptions) (sent int64, err error) {
	for end := time.Now().Add(options.Duration); err == nil && (sent < options.Bytes || time.Now().Before(end)); {
		if options.Bytes > 0 {
			block = block[:min(blockLen, options.Bytes-sent)]
		}
		var n int
		n, err = out.Write(block)
		sent += int64(n)
	}
	return sent, err
}

func verify(in io.Reader, block []byte) (received int64, err error) {
	buffer := make([]byte, blockLen)
	for {
		want := block[received%blockLen:]
		n, err := in.Read(buffer[:len(want)])
		if !bytes.Equal(buffer[:n], want[:n]) {
			return received, ErrAltered
		}
		received += int64(n)
		if errors.Is(err, io.EOF) {
			return received, nil
		}
		if err != nil {
			return received, err
		}
	}
}
