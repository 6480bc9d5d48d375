package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/netutil"
)

// A client sends a request of one line, and gets one answer in JSON. The request
// is this word, and may go on with a space and a Query in JSON.
const askSnapshot = "snapshot"

type answer struct {
	Error    string    `json:"error,omitempty"`
	Snapshot *Snapshot `json:"snapshot,omitempty"`
}

const (
	maxClients     = 16
	maxRequest     = 1024
	requestTimeout = 2 * time.Second
	answerTimeout  = 5 * time.Second
	slowTimeout    = time.Minute
	acceptPause    = 100 * time.Millisecond
)

// Server answers on the control socket.
type Server struct {
	path     string
	listener net.Listener
	source   Source
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// Serve makes the socket and its directory, and answers until Close. It
// replaces a socket that a killed daemon left; a live one is ErrInUse.
func Serve(path string, source Source) (*Server, error) {
	listener, err := listen(path)
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{path: path, listener: netutil.LimitListener(listener, maxClients), source: source, stop: stop}
	s.running.Go(func() { s.accept(ctx) })
	return s, nil
}

// Close cuts off the clients, and removes the socket.
func (s *Server) Close() error {
	// While the listener is open, the file cannot be a successor's.
	err := os.Remove(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	s.stop()
	err = errors.Join(err, s.listener.Close())
	s.running.Wait()
	return err
}

func (s *Server) accept(ctx context.Context) {
	for ctx.Err() == nil {
		conn, err := s.listener.Accept()
		if err == nil {
			s.running.Go(func() { s.serve(ctx, conn) })
			continue
		}
		select { // a lack of descriptors or memory passes
		case <-ctx.Done():
		case <-time.After(acceptPause):
		}
	}
}

func (s *Server) serve(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	_ = conn.SetReadDeadline(time.Now().Add(requestTimeout))
	request, err := bufio.NewReaderSize(io.LimitReader(conn, maxRequest), maxRequest).ReadString('\n')
	if err != nil {
		return
	}
	reply := s.answer(ctx, strings.TrimSpace(request))
	_ = conn.SetWriteDeadline(time.Now().Add(answerTimeout))
	_ = json.NewEncoder(conn).Encode(reply) // only the client can make this fail
}

func (s *Server) answer(ctx context.Context, request string) answer {
	var query Query
	word, details, detailed := strings.Cut(request, " ")
	if word != askSnapshot || detailed && json.Unmarshal([]byte(details), &query) != nil {
		return answer{Error: fmt.Sprintf("it does not know the request %q; if meshd was upgraded, restart it", request)}
	}
	ctx, cancel := context.WithTimeout(ctx, query.patience())
	defer cancel()
	snapshot, err := s.source(ctx, query)
	if err != nil {
		return answer{Error: err.Error()}
	}
	return answer{Snapshot: &snapshot}
}
