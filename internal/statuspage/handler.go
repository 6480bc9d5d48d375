// Package statuspage serves a read-only web page that shows the mesh as this
// node knows it. The page is in assets, and is served as it is written.
package statuspage

import (
	"embed"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"meshd/internal/control"
)

//go:embed assets
var embedded embed.FS

// policy lets the page load only its own files. Trusted Types make the browser
// refuse to parse any string as markup, so a name cannot become one by mistake.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

const (
	meshLifetime = 500 * time.Millisecond
	// Reading the ledger asks the bank, across the mesh, and may wait for it.
	ledgerLifetime = 5 * time.Second
)

// Handler serves the page at /, and the snapshots that it polls.
func Handler(source control.Source) http.Handler {
	assets, _ := fs.Sub(embedded, "assets") // fails only for an invalid name
	mux := http.NewServeMux()
	mux.Handle("GET /", http.FileServerFS(assets))
	mux.Handle("GET /mesh.json", newFeed(source, control.Query{Nodes: true, Topology: true, Events: true, History: true}, meshLifetime))
	mux.Handle("GET /ledger.json", newFeed(source, control.Query{Ledger: true}, ledgerLifetime))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", policy)
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cache-Control", "no-store")
		// The server has few connections, and an open tab must not keep one from Prometheus.
		header.Set("Connection", "close")
		if rebound(r) {
			http.Error(w, "On loopback, this page answers only to localhost and to loopback addresses.", http.StatusForbidden)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

// rebound reports whether a request came over loopback under another's name, as
// it does when a web site points its own name at 127.0.0.1 to read this page.
func rebound(r *http.Request) bool {
	if local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr); ok && !local.IP.IsLoopback() {
		return false
	}
	host := (&url.URL{Host: r.Host}).Hostname()
	addr, _ := netip.ParseAddr(host)
	return !addr.IsLoopback() && !strings.EqualFold(host, "localhost")
}
