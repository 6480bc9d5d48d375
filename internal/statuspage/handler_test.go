package statuspage_test

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"meshd/internal/control"
	"meshd/internal/statuspage"
)

func blank(context.Context, control.Query) (control.Snapshot, error) { return control.Snapshot{}, nil }

// request is one that came in on the local address.
func request(method, url, local string) *http.Request {
	ctx := context.WithValue(context.Background(), http.LocalAddrContextKey, &net.TCPAddr{IP: net.ParseIP(local)})
	return httptest.NewRequestWithContext(ctx, method, url, nil)
}

func get(h http.Handler, path string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, request(http.MethodGet, "http://localhost"+path, "127.0.0.1"))
	return w
}

func TestOnlyReadsUnderItsOwnNameAreAnswered(t *testing.T) {
	for _, c := range []struct {
		method, url, local string
		want               int
	}{
		{"GET", "http://127.0.0.1:9477/", "127.0.0.1", 200},
		{"GET", "http://LOCALHOST:8000/main.js", "127.0.0.1", 200},
		{"GET", "http://[::1]:9477/mesh.json", "::1", 200},
		{"GET", "http://node.example/ledger.json", "10.77.0.1", 200},
		{"GET", "http://rebound.example:9477/mesh.json", "127.0.0.1", 403},
		{"GET", "http://localhost.example/", "::1", 403},
		{"GET", "http://127.0.0.1.example/", "::ffff:127.0.0.1", 403},
		{"GET", "http://localhost/handler.go", "127.0.0.1", 404},
		{"POST", "http://localhost/mesh.json", "127.0.0.1", 405},
		{"DELETE", "http://localhost/", "127.0.0.1", 405},
	} {
		w := httptest.NewRecorder()
		statuspage.Handler(blank).ServeHTTP(w, request(c.method, c.url, c.local))
		policy := w.Header().Get("Content-Security-Policy")
		if w.Code != c.want || !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("%s %s on %s gives %d, want %d, with the policy %q", c.method, c.url, c.local, w.Code, c.want, policy)
		}
	}
}

// stalled is a client that reads nothing.
type stalled struct {
	http.ResponseWriter
	until <-chan struct{}
}

func (s stalled) Write([]byte) (int, error) {
	<-s.until
	return 0, net.ErrClosed
}

func TestClientsShareSnapshotsAndWaitForNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var queries []control.Query
		var failure error
		h := statuspage.Handler(func(_ context.Context, q control.Query) (control.Snapshot, error) {
			queries = append(queries, q)
			return control.Snapshot{}, failure
		})
		go h.ServeHTTP(stalled{httptest.NewRecorder(), t.Context().Done()}, request(http.MethodGet, "http://localhost/mesh.json", "::1"))
		synctest.Wait()
		askAtOnce := func(status, snapshots int) {
			var clients sync.WaitGroup
			for range 100 {
				clients.Go(func() {
					if w := get(h, "/mesh.json?trace=10.77.0.2"); w.Code != status {
						t.Errorf("got %d %s, want %d", w.Code, w.Body, status)
					}
				})
			}
			clients.Wait()
			if len(queries) != snapshots || queries[snapshots-1].Trace != "" {
				t.Errorf("the daemon was asked %+v, want %d snapshots without a trace", queries, snapshots)
			}
			time.Sleep(time.Second)
		}
		askAtOnce(http.StatusOK, 1)
		failure = errors.New("it is too busy")
		askAtOnce(http.StatusServiceUnavailable, 2)
		failure = nil
		askAtOnce(http.StatusOK, 3)
	})
}
