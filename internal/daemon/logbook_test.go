package daemon

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestRepeatsAreSuppressedAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := newLogbook(&out, slog.LevelInfo)
		for i := range 1000 {
			log.info("junk", slog.Int("n", i))
		}
		log.info("news")
		log.write(slog.LevelDebug, "detail")
		time.Sleep(summaryDelay + time.Second)
		log.info("junk")
		must(t, log.close())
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
		log := newLogbook(writer, slog.LevelInfo)
		for i := range 10 * logBacklog {
			log.info(fmt.Sprint("message ", i))
		}
		if len(log.suppressed) != maxSuppressed+1 {
			t.Errorf("%d messages are counted apart", len(log.suppressed))
		}
		must(t, log.close())
	})
}
