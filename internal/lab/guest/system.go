package guest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"meshd/internal/lab/need"
)

const (
	systemVariable = "MESHD_TEST_SYSTEM"
	// besideSystemd is insideVariable's value for the process that runs the test while systemd boots.
	besideSystemd = "beside-systemd"
	// The names under which QEMU offers the host's directories.
	systemTag, mountTag = "system", "mnt"
)

// systemModules reach the host's directories. The others are loaded after
// them, from the new root, where cfg80211 finds its table of countries.
var systemModules = []string{"virtio_pci", "9pnet_virtio", "9p", "overlay"}

// shares returns QEMU's arguments that let the guest read the host's directories.
func (m Machine) shares(t *testing.T) (arguments []string) {
	t.Helper()
	if !m.System {
		return nil
	}
	root := os.Getenv(systemVariable)
	if root == "" || os.Geteuid() != 0 {
		need.Skip(t, "booting Debian needs root, and "+systemVariable+"=$(.ci/fetch-system)")
	}
	mount := t.TempDir()
	if m.Mount != nil {
		mount = m.Mount()
	}
	for _, share := range [][2]string{{systemTag, root}, {mountTag, mount}} {
		arguments = append(arguments, "-virtfs", fmt.Sprintf("local,mount_tag=%s,path=%s,security_model=none,readonly=on,multidevs=remap", share[0], share[1]))
	}
	return arguments
}

// bootSystem makes the first process Debian's systemd, after starting another to run the test. It returns only an error.
func bootSystem(j job) error {
	for _, name := range j.SystemModules {
		if err := loadModule(name, ""); err != nil {
			return err
		}
	}
	if err := switchRoot(); err != nil {
		return err
	}
	if err := errors.Join(mountAll(), loadModules(j)); err != nil {
		return err
	}
	tester := exec.Command(initPath)
	tester.Env, tester.Stderr = []string{insideVariable + "=" + besideSystemd}, os.Stderr
	if err := tester.Start(); err != nil {
		return err
	}
	return unix.Exec("/lib/systemd/systemd", []string{"systemd"}, nil)
}

// switchRoot moves into a copy of the system whose changes are kept in memory.
func switchRoot() error {
	const root, options = "/root", "trans=virtio,version=9p2000.L,cache=loose,msize=512000"
	for _, dir := range []string{"/system", "/tmp/changes", "/tmp/work", root} {
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return err
		}
	}
	for _, m := range []struct{ source, dir, kind, options string }{
		{systemTag, "/system", "9p", options},
		{"overlay", root, "overlay", "lowerdir=/system,upperdir=/tmp/changes,workdir=/tmp/work"},
		{mountTag, root + "/mnt", "9p", options},
	} {
		if err := unix.Mount(m.source, m.dir, m.kind, 0, m.options); err != nil {
			return fmt.Errorf("mount %s: %w", m.source, err)
		}
	}
	if err := errors.Join(os.CopyFS(root+modulesDir, os.DirFS(modulesDir)), copyInto(root, initPath), copyInto(root, jobPath)); err != nil {
		return err
	}
	if err := os.Chdir(root); err != nil {
		return err
	}
	if err := unix.Mount(".", "/", "", unix.MS_MOVE, ""); err != nil {
		return fmt.Errorf("move the root: %w", err)
	}
	return unix.Chroot(".")
}

func copyInto(root, file string) error {
	content, err := os.ReadFile(file)
	if err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(root, file), content, 0o755)
}
