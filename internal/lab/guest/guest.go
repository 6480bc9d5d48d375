// Package guest runs tests against Linux's own 802.11 stack. It boots a Debian
// kernel in QEMU, with simulated radios and no network, and runs the calling
// test again inside, as root.
//
//	func TestRadios(t *testing.T) {
//		guest.Run(t, func(t *testing.T) {
//			air := guest.NewAir(t, guest.AdHoc, 3)
//			air.Chain(t, 0, 1, 2)
//			...
//		})
//	}
//
// The environment variable MESHD_TEST_KERNEL names an unpacked kernel package,
// as .ci/fetch-kernel prints it. Without it such tests skip.
package guest

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshd/internal/lab/need"
)

const (
	kernelVariable = "MESHD_TEST_KERNEL"

	// testLimit makes a stuck test print its stacks. QEMU is killed bootLimit later.
	testLimit = 4 * time.Minute
	bootLimit = time.Minute
)

// running has a place for each guest. One with too small a share of a core spends all of it on timer interrupts.
var running = make(chan struct{}, runtime.GOMAXPROCS(0))

// Run boots a guest and runs body in it. The guest's output goes to t's log, and
// t fails unless body passes. The test function starts from its top again in the
// guest, so it should do nothing but call Run. A boot takes several seconds:
// put subtests inside body.
//
// Each of programs is the import path of a main package, such as
// "meshd/cmd/meshd". It is built for the guest and found there through PATH. The
// test cache does not know their sources, so use -count=1.
func Run(t *testing.T, body func(*testing.T), programs ...string) {
	t.Helper()
	Machine{}.Run(t, body, programs...)
}

// Machine is how a guest differs from the usual one.
type Machine struct {
	CommandLine string   // is added to the kernel's
	Modules     []string // are loaded too
	// System boots the Debian root that MESHD_TEST_SYSTEM names, with systemd, and
	// runs the test meanwhile. It takes no programs, and changes nothing on the host.
	System bool
	// Mount, with System, is called on the host. The guest reads the directory that it returns at /mnt.
	Mount func() string
}

// Run is the package's Run, on this machine.
func (m Machine) Run(t *testing.T, body func(*testing.T), programs ...string) {
	t.Helper()
	if os.Getenv(insideVariable) != "" {
		body(t)
		return
	}
	if err := m.boot(t, t.Name(), t.Output(), programs); err != nil {
		t.Fatal(err)
	}
}

// boot runs the named test of the current package in a guest.
func (m Machine) boot(t *testing.T, test string, output io.Writer, programs []string) error {
	t.Helper()
	root := os.Getenv(kernelVariable)
	if root == "" {
		need.Skip(t, "no kernel to boot: set "+kernelVariable+"=$(.ci/fetch-kernel)")
	}
	qemu := need.Program(t, "qemu-system-x86_64")
	shares := m.shares(t)
	kernel, err := findKernel(root, m)
	if err != nil {
		return fmt.Errorf("%s: %w", kernelVariable, err)
	}
	dir := t.TempDir()
	initramfs, console := filepath.Join(dir, "initramfs"), filepath.Join(dir, "console")
	if err := errors.Join(need.Sources(), buildImage(t.Context(), initramfs, kernel, test, programs)); err != nil {
		return err
	}

	running <- struct{}{}
	defer func() { <-running }()
	ctx, cancel := context.WithTimeout(t.Context(), testLimit+bootLimit)
	defer cancel()
	cmd := exec.CommandContext(ctx, qemu,
		"-accel", "tcg", "-m", "768", "-nodefaults", "-nic", "none", "-display", "none", "-no-reboot",
		"-serial", "file:"+console, "-serial", "stdio",
		"-kernel", kernel.image, "-initrd", initramfs,
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests no_timer_check "+insideVariable+"=1 "+m.CommandLine)
	cmd.Args = append(cmd.Args, shares...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	runtime.LockOSThread() // Pdeathsig fires when the starting thread ends, and another goroutine could end it
	defer runtime.UnlockOSThread()
	if err := follow(cmd, test, output); err != nil {
		messages, readErr := os.ReadFile(console)
		return errors.Join(fmt.Errorf("%w\nthe guest's console:\n%s", err, messages), ctx.Err(), readErr)
	}
	return nil
}

// follow runs QEMU, copies the test's output, and returns the test's verdict.
func follow(qemu *exec.Cmd, test string, output io.Writer) error {
	var complaints strings.Builder
	qemu.Stderr = &complaints
	serial, err := qemu.StdoutPipe()
	if err != nil {
		return err
	}
	if err := qemu.Start(); err != nil {
		return err
	}
	status, passed := "no exit status", false
	for reader := bufio.NewReader(serial); ; {
		line, err := reader.ReadString('\n')
		if err != nil {
			break
		}
		line = strings.TrimRight(line, "\r\n")
		if rest, ok := strings.CutPrefix(line, statusMarker); ok {
			status = rest
		} else if line != "" {
			// A test that skipped, or was never found, exits with 0 as well.
			passed = passed || strings.Contains(line, "--- PASS: "+test+" (")
			// The bar keeps tools from taking the guest's results for the host's.
			fmt.Fprintln(output, "|", line)
		}
	}
	switch err := qemu.Wait(); {
	case err != nil:
		return fmt.Errorf("QEMU: %w: %s", err, &complaints)
	case status != "exit status 0":
		return fmt.Errorf("%s ended in the guest with %s", test, status)
	case !passed:
		return fmt.Errorf("%s did not run in the guest", test)
	}
	return nil
}
