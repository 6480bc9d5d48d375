package eventlog

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"meshd/internal/lab/labtest"
)

func TestRepeatsAreSuppressedAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := New(&out, slog.LevelInfo)
		for i := range 1000 {
			log.Info("junk", slog.Int("n", i))
		}
		log.Info("news")
		log.Write(slog.LevelDebug, "detail")
		time.Sleep(summaryDelay + time.Second)
		log.Info("junk")
		labtest.Must(t, log.Close())
		lines := strings.Split(strings.TrimSpace(out.String()), "\n")
		if len(lines) != messageRate.Burst+3 {
			t.Fatalf("the log is:\n%s", &out)
		}
		for i, want := range []string{"msg=news", fmt.Sprint("message=junk count=", 1000-messageRate.Burst), "msg=junk"} {
			if line := lines[messageRate.Burst+i]; !strings.HasSuffix(line, want) {
				t.Errorf("got %s, want %s", line, want)
			}
		}
	})
}

func TestALogThatNobodyReadsBlocksNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		defer reader.Close()
		log := New(writer, slog.LevelInfo)
		for i := range 10 * logBacklog {
			log.Info(fmt.Sprint("message ", i))
		}
		if len(log.suppressed) != maxSuppressed+1 {
			t.Errorf("%d messages are counted apart", len(log.suppressed))
		}
		labtest.Must(t, log.Close())
	})
}
