package poll

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rig"
)

func newPoller(t *testing.T) *Poller {
	p, err := New()
	rig.Must(t, err)
	t.Cleanup(func() {
		rig.Must(t, p.Close())
		p.Wake()
	})
	return p
}

func TestWaitsForDescriptorsOrTheDeadline(t *testing.T) {
	p := newPoller(t)
	var pipe [2]int
	rig.Must(t, unix.Pipe2(pipe[:], unix.O_CLOEXEC))
	defer unix.Close(pipe[0])
	defer unix.Close(pipe[1])
	expectTimeout := func() {
		t.Helper()
		deadline := time.Now().Add(20 * time.Millisecond)
		if woken, err := p.Wait(deadline); woken || err != nil || p.Ready(pipe[0]) || time.Now().Before(deadline) {
			t.Fatalf("woken %v, ready %v, %v left, error %v", woken, p.Ready(pipe[0]), time.Until(deadline), err)
		}
	}
	p.Add(pipe[0])
	p.Add(pipe[0])
	expectTimeout()

	_, err := unix.Write(pipe[1], []byte{1})
	rig.Must(t, err)
	if woken, err := p.Wait(time.Time{}); woken || err != nil || !p.Ready(pipe[0]) {
		t.Fatalf("with data waiting: woken %v, ready %v, error %v", woken, p.Ready(pipe[0]), err)
	}
	p.Remove(pipe[0])
	expectTimeout()
}

func TestWakesCoalesce(t *testing.T) {
	p := newPoller(t)
	go p.Wake()
	if woken, _ := p.Wait(time.Now().Add(rig.Patience)); !woken {
		t.Fatal("another goroutine's Wake was lost")
	}
	if allocs := testing.AllocsPerRun(10, func() {
		p.Wake()
		p.Wake()
		first, _ := p.Wait(time.Time{})
		if second, _ := p.Wait(time.Now()); !first || second {
			t.Fatalf("two wakes ended waits: %v, %v; want the first only", first, second)
		}
	}); allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestBoottimeIsUptime(t *testing.T) {
	var info unix.Sysinfo_t
	before := Boottime()
	rig.Must(t, unix.Sysinfo(&info))
	if uptime := time.Duration(info.Uptime) * time.Second; uptime < before-time.Second || uptime > Boottime()+time.Second {
		t.Errorf("Boottime is %v, and the uptime %v", before, uptime)
	}
	if slept := Suspended(); slept < 0 || slept >= before {
		t.Errorf("slept %v of %v", slept, before)
	}
}
