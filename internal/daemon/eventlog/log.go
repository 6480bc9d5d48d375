// Package eventlog is the daemon's log. It limits the rate of each message,
// never blocks its caller, and keeps the latest events for the status page.
package eventlog

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/journal"

	"meshd/internal/proto/clock"
)

const (
	logBacklog   = 128
	summaryDelay = 30 * time.Second
	// closeTimeout is how long a log that nobody reads can delay the exit.
	closeTimeout = time.Second
	// maxSuppressed bounds the messages that are counted apart.
	maxSuppressed = 64
	maxEvents     = 100
)

// messageRate applies to each message, whatever its attributes.
var messageRate = clock.Rate{PerSecond: 0.1, Burst: 20}

// Log is a log that junk cannot fill and a slow reader cannot block. It is
// safe for concurrent use.
type Log struct {
	level   slog.LevelVar
	records chan slog.Record
	written chan struct{} // closed after the last record

	mu         sync.Mutex
	buckets    clock.Buckets[string]
	suppressed map[string]suppression
	summary    *time.Timer // nil while nothing is suppressed
	closed     bool
	recent     []slog.Record // the last maxEvents, whatever the level
}

type suppression struct {
	level slog.Level
	count int
}

// New starts a goroutine that writes to out until Close.
func New(out io.Writer, level slog.Level) *Log {
	l := &Log{records: make(chan slog.Record, logBacklog), written: make(chan struct{}), suppressed: map[string]suppression{}}
	l.SetLevel(level)
	go l.print(out)
	return l
}

// SetLevel sets the lowest level that is printed.
func (l *Log) SetLevel(level slog.Level) { l.level.Set(level) }

// Info is Write at slog.LevelInfo.
func (l *Log) Info(message string, attrs ...slog.Attr) {
	l.Write(slog.LevelInfo, message, attrs...)
}

// Failure warns of err, unless it is nil.
func (l *Log) Failure(message string, err error, attrs ...slog.Attr) {
	if err != nil {
		l.Write(slog.LevelWarn, message, append(attrs, slog.String("error", err.Error()))...)
	}
}

// Write logs a message. One that is over its rate, or finds the backlog full,
// is only counted, and the count is printed later.
func (l *Log) Write(level slog.Level, message string, attrs ...slog.Attr) {
	l.WriteAs(message, level, message, attrs...)
}

// WriteAs is Write for a message whose text varies. All those of one kind share a rate, and are counted under it.
func (l *Log) WriteAs(kind string, level slog.Level, message string, attrs ...slog.Attr) {
	printed, kept := level >= l.level.Level(), level >= slog.LevelInfo
	if !printed && !kept {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	allowed := l.buckets.Allow(time.Now(), kind, messageRate)
	if allowed && kept {
		l.recent = append(slices.Delete(l.recent, 0, max(0, len(l.recent)+1-maxEvents)), newRecord(level, message, attrs))
	}
	if l.closed || !printed || allowed && l.queue(level, message, attrs...) {
		return
	}
	if _, counted := l.suppressed[kind]; !counted && len(l.suppressed) >= maxSuppressed {
		kind = "various"
	}
	l.suppressed[kind] = suppression{level, l.suppressed[kind].count + 1}
	if l.summary == nil {
		l.summary = time.AfterFunc(summaryDelay, l.summarise)
	}
}

// Events returns the latest records, the oldest first.
func (l *Log) Events() []slog.Record {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.recent)
}

func newRecord(level slog.Level, message string, attrs []slog.Attr) slog.Record {
	record := slog.NewRecord(time.Now(), level, message, 0)
	record.AddAttrs(attrs...)
	return record
}

func (l *Log) queue(level slog.Level, message string, attrs ...slog.Attr) bool {
	select {
	case l.records <- newRecord(level, message, attrs):
		return true
	default:
		return false
	}
}

// summarise says what has been suppressed. What finds no room waits for the next summary.
func (l *Log) summarise() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.summary == nil || l.closed {
		return
	}
	l.summary.Stop()
	l.summary = nil
	for _, message := range slices.Sorted(maps.Keys(l.suppressed)) {
		s := l.suppressed[message]
		if l.queue(s.level, "suppressed repeats of a message", slog.String("message", message), slog.Int("count", s.count)) {
			delete(l.suppressed, message)
		}
	}
}

// Close prints what is waiting, unless the reader takes too long. It never fails.
func (l *Log) Close() error {
	l.summarise()
	l.mu.Lock()
	l.closed = true
	close(l.records)
	l.mu.Unlock()
	select {
	case <-l.written:
	case <-time.After(closeTimeout):
	}
	return nil
}

func (l *Log) print(out io.Writer) {
	defer close(l.written)
	// The journal has its own timestamps, and takes a line's priority from its start.
	journalled := os.Getenv("JOURNAL_STREAM") != ""
	prefixed, _ := journal.StderrIsJournalStream()
	var line bytes.Buffer
	handler := slog.NewTextHandler(&line, nil)
	for record := range l.records {
		line.Reset()
		if journalled {
			record.Time = time.Time{}
		}
		if prefixed {
			fmt.Fprintf(&line, "<%d>", priority(record.Level))
		}
		_ = handler.Handle(context.Background(), record) // writing to a buffer cannot fail
		_, _ = out.Write(line.Bytes())                   // a failure to log cannot be logged
	}
}

func priority(level slog.Level) journal.Priority {
	switch {
	case level >= slog.LevelError:
		return journal.PriErr
	case level >= slog.LevelWarn:
		return journal.PriWarning
	case level >= slog.LevelInfo:
		return journal.PriInfo
	default:
		return journal.PriDebug
	}
}
