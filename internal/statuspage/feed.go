package statuspage

import (
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"sync"
	"time"

	"meshd/internal/control"
)

const snapshotTimeout = 4 * time.Second

// feed answers one fixed query. All clients share each answer, a failure too,
// for its lifetime, so the daemon's work does not grow with their number.
type feed struct {
	source   control.Source
	query    control.Query
	lifetime time.Duration

	mu      sync.Mutex // never held while writing to a client
	body    []byte     // replaced, never changed
	err     error
	expires time.Time
}

func newFeed(source control.Source, query control.Query, lifetime time.Duration) *feed {
	return &feed{source: source, query: query, lifetime: lifetime}
}

func (f *feed) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := f.latest(r.Context())
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // the client has gone
}

func (f *feed) latest(ctx context.Context) ([]byte, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Now().Before(f.expires) {
		return f.body, f.err
	}
	// Others may be waiting for this answer, so it outlives the client that asked first.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), snapshotTimeout)
	defer cancel()
	var snapshot control.Snapshot
	if snapshot, f.err = f.source(ctx, f.query); f.err == nil {
		f.body, f.err = json.Marshal(struct {
			control.Snapshot
			Time time.Time `json:"time"` // a node without a clock battery may be far from the browser's
		}{snapshot, time.Now()})
	}
	f.expires = time.Now().Add(f.lifetime)
	return f.body, f.err
}
