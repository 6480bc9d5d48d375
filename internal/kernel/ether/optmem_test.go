package ether

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/lab/need"
	"meshd/internal/wire"
)

// limitFilters sets net.core.optmem_max in the namespace that the test has entered.
func limitFilters(t *testing.T, bytes int) {
	t.Helper()
	err := os.WriteFile("/proc/sys/net/core/optmem_max", []byte(strconv.Itoa(bytes)), 0)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		need.Skip(t, "net.core.optmem_max belongs to a namespace only from Linux 6.8")
	}
	rig.Must(t, err)
}

// padded returns keepMesh, lengthened so that it takes about that much memory.
func padded(bytes int) []bpf.Instruction {
	return append(slices.Repeat([]bpf.Instruction{bpf.LoadConstant{Dst: bpf.RegA, Val: 1}}, bytes/8), keepMesh...)
}

func TestNoFrameIsMissedWhileAFilterIsReplacedInLittleMemory(t *testing.T) {
	c := newCable(t)
	limitFilters(t, 10240)
	tap, err := OpenTap(c.b.Index, false)
	rig.Must(t, err)
	defer tap.Close()
	rig.Must(t, tap.SetFilter(padded(9000)))

	const frames = 2000
	done := make(chan error, 1)
	go func() {
		var err error
		for i := 0; i < frames && err == nil; i++ {
			_, err = c.from.Write([]wire.Envelope{c.frame(stranger, "counted")})
			time.Sleep(20 * time.Microsecond)
		}
		done <- err
	}()
	seen, replaced := 0, 0
	read := func() bool {
		captures, err := tap.Read()
		rig.Must(t, err)
		for _, got := range captures {
			if string(got.Data[headerLen:]) == "counted" {
				seen++
			}
		}
		return len(captures) > 0
	}
	for ; len(done) == 0; replaced++ {
		rig.Must(t, tap.SetFilter(padded(9000)))
		for read() {
		}
	}
	rig.Must(t, <-done)
	rig.Eventually(t, "every frame is captured", func() bool { return !read() && seen == frames })
	t.Logf("%d replacements", replaced)
}

func TestAFilterThatCannotFitLeavesTheTapFiltered(t *testing.T) {
	c := newCable(t)
	limitFilters(t, 10240)
	tap, err := OpenTap(c.b.Index, false)
	rig.Must(t, err)
	defer tap.Close()
	rig.Must(t, tap.SetFilter(padded(9000)))
	for _, step := range []struct {
		limit                int
		captures, unfiltered bool
	}{{10240, true, false}, {4096, false, false}, {1, true, true}} {
		limitFilters(t, step.limit)
		if err := tap.SetFilter(padded(11000)); !errors.Is(err, unix.ENOMEM) || errors.Is(err, ErrUnfiltered) != step.unfiltered {
			t.Fatalf("in %d bytes: %v", step.limit, err)
		}
		_, err := tap.Read() // the tap captures everything for a moment while its filter is replaced
		rig.Must(t, err)
		c.received()
		got, err := tap.Read()
		if rig.Must(t, err); len(got) > 0 != step.captures {
			t.Errorf("in %d bytes, %d frames are captured", step.limit, len(got))
		}
	}
}
