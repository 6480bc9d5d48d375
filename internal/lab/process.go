package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// stopPatience is how long a program has to obey SIGTERM.
const stopPatience = 10 * time.Second

// Process is a program that runs inside a host. Linux kills it when this
// process ends, but not the children that it has forked.
type Process struct {
	// Name is the host's and the program's, such as "node3: meshd".
	Name string

	cmd   *exec.Cmd
	log   string
	ended chan struct{}
	err   error // valid once ended is closed
}

// Start starts a program inside the host, with its output going to its Log.
func (h *Host) Start(program string, args ...string) (*Process, error) {
	log, err := os.CreateTemp(h.lab.dir, "log")
	if err != nil {
		return nil, h.failed("make a log", err)
	}
	defer log.Close()
	cmd := exec.Command(program, args...)
	cmd.Stdout, cmd.Stderr = log, log
	p, err := h.launch(cmd)
	if err != nil {
		return nil, err
	}
	p.log = log.Name()
	h.lab.mu.Lock()
	h.lab.processes = append(h.lab.processes, p)
	h.lab.mu.Unlock()
	return p, nil
}

// Run runs a program inside the host and returns its standard output. If it
// fails, the error has its standard error and wraps an *exec.ExitError.
func (h *Host) Run(ctx context.Context, program string, args ...string) ([]byte, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &stdout, &stderr, time.Second
	p, err := h.launch(cmd)
	if err != nil {
		return nil, err
	}
	if <-p.ended; p.err != nil {
		return stdout.Bytes(), fmt.Errorf("%s: %w: %s", p.Name, errors.Join(ctx.Err(), p.err), bytes.TrimSpace(stderr.Bytes()))
	}
	return stdout.Bytes(), nil
}

// takeName gives the calling thread, and what it starts, the host's name as their host name.
func (h *Host) takeName() error {
	if err := syscall.Unshare(syscall.CLONE_NEWUTS); err != nil {
		return err
	}
	return syscall.Sethostname([]byte(h.Name))
}

func (h *Host) launch(cmd *exec.Cmd) (*Process, error) {
	p := &Process{Name: h.Name + ": " + filepath.Base(cmd.Path), cmd: cmd, ended: make(chan struct{})}
	// A group of its own keeps Ctrl-C away, so the lab decides when it ends.
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	// A program built with the race detector otherwise lingers for a second.
	cmd.Env = append([]string{"GORACE=atexit_sleep_ms=0"}, os.Environ()...)
	started := make(chan error)
	go func() {
		defer close(p.ended)
		// Pdeathsig fires when the starting thread ends, so keep that thread. It takes the host's name, and so is never used again.
		runtime.LockOSThread()
		err := h.takeName()
		if err == nil {
			err = h.Do(cmd.Start)
		}
		if started <- err; err == nil {
			p.err = cmd.Wait()
		}
	}()
	if err := <-started; err != nil {
		return nil, h.failed("start a program", err)
	}
	return p, h.lab.own(infallible(p.Kill))
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Running reports whether the program has yet to end.
func (p *Process) Running() bool {
	select {
	case <-p.ended:
		return false
	default:
		return true
	}
}

// Signal sends the program a signal.
func (p *Process) Signal(sig os.Signal) error {
	if err := p.cmd.Process.Signal(sig); err != nil {
		return fmt.Errorf("%s: %w", p.Name, err)
	}
	return nil
}

// Wait waits for the program to end, and returns nil if its exit code was 0.
func (p *Process) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return fmt.Errorf("%s is still running: %w", p.Name, ctx.Err())
	case <-p.ended:
	}
	if p.err != nil {
		return fmt.Errorf("%s: %w", p.Name, p.err)
	}
	return nil
}

// Stop sends SIGTERM, and returns nil if the program ends with exit code 0.
// One that is still running after ten seconds is killed.
func (p *Process) Stop() error {
	_ = p.Signal(syscall.SIGTERM) // if it has ended, Wait says how
	ctx, cancel := context.WithTimeout(context.Background(), stopPatience)
	defer cancel()
	defer p.Kill()
	return p.Wait(ctx)
}

// Kill is kill -9 for the program and its process group. It returns when the
// program is gone.
func (p *Process) Kill() {
	if p.Running() {
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL) // fails only if it has just ended
	}
	<-p.ended
}

// Log returns the program's output so far. It is gone once the lab is closed.
func (p *Process) Log() string {
	text, err := os.ReadFile(p.log)
	if err != nil {
		return fmt.Sprintf("no log: %v", err)
	}
	return string(text)
}

// Alarm returns the start of a Go program's report of a data race or a crash, or "".
func (p *Process) Alarm() string {
	const enough = 4000
	log := "\n" + p.Log()
	for _, alarm := range []string{"\nWARNING: DATA RACE", "\npanic: ", "\nfatal error: "} {
		if at := strings.Index(log, alarm); at >= 0 {
			return log[at:min(len(log), at+enough)]
		}
	}
	return ""
}

// Resident returns the program's resident memory in bytes.
func (p *Process) Resident() (int64, error) {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", p.PID()))
	fields := strings.Fields(string(statm))
	if len(fields) < 2 || !p.Running() {
		return 0, errors.Join(fmt.Errorf("%s is not running", p.Name), err)
	}
	pages, err := strconv.ParseInt(fields[1], 10, 64)
	return pages * int64(os.Getpagesize()), err
}

// ProcessorTime returns what all the program's threads have used.
func (p *Process) ProcessorTime() (time.Duration, error) {
	const scheduled = 2 // as clock_getcpuclockid has it
	var used unix.Timespec
	if err := unix.ClockGettime(int32(^p.PID()<<3|scheduled), &used); err != nil {
		return 0, fmt.Errorf("%s: read its processor time: %w", p.Name, err)
	}
	return time.Duration(used.Nano()), nil
}
