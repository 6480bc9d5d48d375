package packaging_test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

const patience = time.Minute

// container is a Debian system booted by systemd-nspawn, with no link to the
// outside. It has the packages in /mnt, and what it writes is lost. The zero
// container is the system that the test itself runs in, which must be a guest.
type container struct{ nsenter, init string }

func boot(t *testing.T) container {
	root, dist := directory(t, "MESHD_TEST_SYSTEM", ".ci/fetch-system"), built(t, "")
	if os.Geteuid() != 0 {
		need.Skip(t, "booting a system needs root")
	}
	c := container{nsenter: need.Program(t, "nsenter")}
	nspawn := exec.Command(need.Program(t, "systemd-nspawn"), "--directory="+root, "--volatile=overlay", "--bind-ro="+dist+":/mnt",
		"--private-network", "--resolv-conf=off", "--register=no", "--keep-unit", "--link-journal=no", "--console=pipe",
		"--machine="+ownName(), "--boot")
	nspawn.Env = append(os.Environ(), "SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1", "SYSTEMD_NSPAWN_LOCK=0")
	nspawn.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: ownCgroup(t), Pdeathsig: syscall.SIGTERM}
	var console strings.Builder
	nspawn.Stdout, nspawn.Stderr = &console, &console
	labtest.Must(t, nspawn.Start())
	t.Cleanup(func() {
		if t.Failed() && c.init != "" {
			journal, _ := c.try("journalctl --no-pager --lines=80")
			t.Log(journal)
		}
		_ = nspawn.Process.Signal(syscall.SIGTERM) // it may have failed already
		if err := nspawn.Wait(); err != nil {
			t.Errorf("systemd-nspawn: %v\n%s", err, &console)
		}
	})
	labtest.Await(t, patience, "the container's systemd", func() bool {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%[1]d/task/%[1]d/children", nspawn.Process.Pid))
		for pid := range strings.FieldsSeq(string(children)) {
			if name, _ := os.ReadFile("/proc/" + pid + "/comm"); string(name) == "systemd\n" {
				c.init = pid
			}
		}
		return c.init != ""
	})
	c.await(t, "systemctl is-active multi-user.target")
	return c
}

func ownName() string { return fmt.Sprint("meshd-test-", os.Getpid()) }

// ownCgroup makes a cgroup for the container, which would otherwise take over the test's.
func ownCgroup(t *testing.T) (fd int) {
	const top = "/sys/fs/cgroup"
	dir := filepath.Join(top, ownName())
	if _, err := os.Stat(top + "/unified"); err == nil {
		dir = filepath.Join(top, "unified", ownName())
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		need.Skip(t, "booting a system needs a cgroup: "+err.Error())
	}
	t.Cleanup(func() {
		var dirs []string
		for _, tree := range []string{dir, filepath.Join(top, "systemd", ownName())} { // nspawn mirrors it in a hybrid hierarchy
			_ = filepath.WalkDir(tree, func(path string, entry fs.DirEntry, err error) error {
				if err == nil && entry.IsDir() {
					dirs = append(dirs, path)
				}
				return err
			})
		}
		for _, path := range slices.Backward(dirs) {
			labtest.Must(t, os.Remove(path))
		}
	})
	fd, err := unix.Open(dir, unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	labtest.Must(t, err)
	t.Cleanup(func() { unix.Close(fd) })
	return fd
}

func (c container) try(script string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	command := []string{"/bin/sh", "-ec", script}
	if c.nsenter != "" {
		command = append([]string{c.nsenter, "--target", c.init, "--all", "--root", "--wd"}, command...)
	}
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Env, cmd.WaitDelay = []string{"PATH=/usr/sbin:/usr/bin:/sbin:/bin"}, time.Second
	out, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(out)), err
}

func (c container) sh(t *testing.T, script string) string {
	t.Helper()
	out, err := c.try(script)
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

func (c container) await(t *testing.T, script string) {
	t.Helper()
	labtest.Await(t, patience, script, func() bool {
		_, err := c.try(script)
		if err != nil && c.nsenter == "" {
			time.Sleep(time.Second / 2) // asking would take most of a guest's one processor
		}
		return err == nil
	})
}

func (c container) expect(t *testing.T, script, want string) {
	t.Helper()
	if got := c.sh(t, script); got != want {
		t.Fatalf("%s:\ngot  %s\nwant %s", script, got, want)
	}
}
