// Package metrics serves a node's figures to Prometheus. docs/metrics.md lists them.
package metrics

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"meshd/internal/control"
	"meshd/internal/statuspage"
)

const (
	maxClients   = 16
	maxScrapes   = 4
	maxHeader    = 8 << 10
	readTimeout  = 5 * time.Second
	writeTimeout = 10 * time.Second
	// A connection that lingers keeps one of the few places from the next client.
	idleTimeout = 5 * time.Second
)

// Server serves /metrics over HTTP.
type Server struct {
	address net.Addr
	http    *http.Server
	running sync.WaitGroup
}

// Serve listens on address, and answers until Close.
func Serve(address string, source control.Source) (*Server, error) {
	listener, err := listen(address)
	if err != nil {
		return nil, err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{source}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /", statuspage.Handler(source))
	// A compressor's tables would outweigh the rest of the daemon's heap.
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes, DisableCompression: true}))
	s := &Server{address: listener.Addr(), http: &http.Server{
		Handler: mux, MaxHeaderBytes: maxHeader,
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError), // clients must not be able to fill the log
	}}
	s.running.Go(func() { _ = s.http.Serve(netutil.LimitListener(listener, maxClients)) })
	return s, nil
}

func listen(address string) (net.Listener, error) {
	// The address may be the node's own in the mesh, which does not exist yet.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1) })
	}}
	config.SetMultipathTCP(false)
	listener, err := config.Listen(context.Background(), "tcp", address)
	if errors.Is(err, unix.EADDRINUSE) {
		err = errors.New("another program listens there")
	}
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics on %s: %w; choose another address with --metrics, or none with --metrics off", address, err)
	}
	return listener, nil
}

// Addr returns the address on which the Server listens.
func (s *Server) Addr() net.Addr { return s.address }

// Close cuts off the clients, and stops listening.
func (s *Server) Close() error {
	err := s.http.Close()
	s.running.Wait()
	return err
}
