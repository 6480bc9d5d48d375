package demo

import (
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"os"
	"sync"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/netns"
)

// inheritedListener is the descriptor that reexec hands over.
const inheritedListener = 3

// listen opens a port on the machine's loopback. A process that reexec started
// cannot reach that, so it takes over its parent's socket.
func listen(port uint16) (*net.TCPListener, error) {
	if netns.Reexecuted() && os.Getenv(inheritedMark) != "" {
		file := os.NewFile(inheritedListener, "listener")
		defer file.Close()
		listener, err := net.FileListener(file)
		if tcp, ok := listener.(*net.TCPListener); ok {
			return tcp, nil
		}
		return nil, fmt.Errorf("take over the status page's socket: %w", err)
	}
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1), Port: int(port)})
	if err != nil {
		return nil, fmt.Errorf("%w; choose another port with --port", err)
	}
	return listener, nil
}

const inheritedMark = "MESHD_DEMO_LISTENER"

// reexec runs the demo again in a user namespace, with the listener if there is one.
func reexec(listener *net.TCPListener) (int, error) {
	if listener == nil {
		return netns.Reexec()
	}
	file, err := listener.File()
	if err != nil {
		return 0, err
	}
	defer file.Close()
	if err := os.Setenv(inheritedMark, "1"); err != nil {
		return 0, err
	}
	return netns.Reexec(file)
}

// serve passes requests on to the node's daemon, until stop is called.
func serve(listener net.Listener, node *lab.Node) (stop func()) {
	quiet := slog.NewLogLogger(slog.DiscardHandler, slog.LevelError) // a log line would tear the panel
	server := &http.Server{ReadTimeout: 5 * time.Second, ErrorLog: quiet, Handler: &httputil.ReverseProxy{
		// The Host header stays, so that the daemon sees by what name it was asked for.
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = "http", lab.MetricsAddress },
		Transport: node.Transport(), ErrorLog: quiet,
	}}
	var running sync.WaitGroup
	running.Go(func() { _ = server.Serve(listener) })
	return func() {
		server.Close()
		running.Wait()
	}
}
