package eventlog

import (
	"context"
	"log/slog"
	"slices"
)

// Logger returns a logger that writes to l, for packages that take one. It ignores groups.
func (l *Log) Logger() *slog.Logger { return slog.New(handler{log: l}) }

type handler struct {
	log   *Log
	attrs []slog.Attr
}

func (handler) Enabled(context.Context, slog.Level) bool { return true }

func (h handler) Handle(_ context.Context, r slog.Record) error {
	h.log.Write(r.Level, r.Message, slices.AppendSeq(slices.Clone(h.attrs), r.Attrs)...)
	return nil
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.log, slices.Concat(h.attrs, attrs)}
}

func (h handler) WithGroup(string) slog.Handler { return h }
