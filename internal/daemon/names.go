package daemon

import (
	"context"
	"log/slog"
	"os"
	"slices"
	"time"

	"meshd/internal/proto"
	"meshd/internal/wire"
)

// namePatience is a few round trips of a poor link.
const namePatience = 300 * time.Millisecond

// hostName is empty if the host has none.
func hostName() wire.Name {
	name, _ := os.Hostname()
	return wire.CleanName(name)
}

// awaitNames gives the neighbours a moment to say who they are.
func (d *daemon) awaitNames(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, namePatience)
	defer cancel()
	_ = d.awaitLoop(ctx, func() bool { // ids will do
		d.node.Acquaint(d.now)
		return !slices.ContainsFunc(d.node.Neighbors(d.now), func(n proto.Neighbor) bool { return n.Up && len(n.Addresses) == 0 })
	})
}

// withNames follows each attribute that is a node's id with that node's name, if it is known and not there yet.
func (d *daemon) withNames(attrs []slog.Attr) (named []slog.Attr) {
	for _, attr := range attrs {
		named = append(named, attr)
		var id wire.NodeID
		if attr.Value.Kind() != slog.KindString || id.UnmarshalText([]byte(attr.Value.String())) != nil {
			continue
		}
		key := attr.Key + "_name"
		if attr.Key == "id" {
			key = "name"
		}
		if name := d.node.Name(id); name != "" && !slices.ContainsFunc(attrs, func(a slog.Attr) bool { return a.Key == key }) {
			named = append(named, slog.String(key, string(name)))
		}
	}
	return named
}
