package labtest

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/need"
)

// debianPatience bounds a script that runs in Debian.
const debianPatience = 2 * time.Minute

// enterDebian waits in a throwaway copy of the root that is its first argument.
// The second is an empty directory, the third meshd, and the fourth the host's name.
const enterDebian = `mount -t tmpfs tmpfs "$2"; cd "$2"; mkdir changes work root
mount -t overlay overlay -o "lowerdir=$1,upperdir=changes,workdir=work" root
mount -t proc proc root/proc; mount --bind /dev root/dev
touch root/usr/bin/meshd; mount --bind "$3" root/usr/bin/meshd
rm -f root/etc/resolv.conf; echo "$4" >/proc/sys/kernel/hostname
exec chroot root sh -c 'echo entered; sleep 600 & wait'`

// Debian is a Debian system in the network of one of the lab's hosts. It has its own files,
// processes and host name, and meshd, but no init and no resolv.conf. All of it ends with the test.
type Debian struct {
	t    testing.TB
	host *lab.Host
	init string // the id of its first process
}

// NewDebian gives a host such a system, or skips the test.
func NewDebian(t testing.TB, host *lab.Host, hostName string) Debian {
	t.Helper()
	root := os.Getenv("MESHD_TEST_SYSTEM")
	if root == "" || os.Geteuid() != 0 {
		need.Skip(t, "Debian's programs need root, and MESHD_TEST_SYSTEM=$(.ci/fetch-system)")
	}
	p, err := host.Start("unshare", "--mount", "--uts", "--pid", "--kill-child", "sh", "-ec", enterDebian, "-", root, t.TempDir(), Meshd(t), hostName)
	Must(t, err)
	t.Cleanup(p.Kill)
	Await(t, debianPatience, "Debian", func() bool { return strings.Contains(p.Log(), "entered") || !p.Running() })
	child, err := os.ReadFile(fmt.Sprintf("/proc/%[1]d/task/%[1]d/children", p.PID()))
	if err != nil || !p.Running() {
		t.Fatal(err, p.Log())
	}
	return Debian{t: t, host: host, init: strings.TrimSpace(string(child))}
}

func (d Debian) enter(script string) []string {
	return []string{"--target", d.init, "--mount", "--uts", "--pid", "--root", "--wd", "env", "-i", "PATH=/usr/sbin:/usr/bin", "sh", "-ec", script}
}

// Try runs a script, and returns its standard output without the space around it.
func (d Debian) Try(script string) (string, error) {
	ctx, cancel := context.WithTimeout(d.t.Context(), debianPatience)
	defer cancel()
	out, err := d.host.Run(ctx, "nsenter", d.enter(script)...)
	return strings.TrimSpace(string(out)), err
}

// Sh is Try for a script that must succeed.
func (d Debian) Sh(script string) string {
	d.t.Helper()
	out, err := d.Try(script)
	if err != nil {
		d.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

// Await runs a script until it succeeds.
func (d Debian) Await(timeout time.Duration, script string) {
	d.t.Helper()
	Await(d.t, timeout, script, func() bool {
		_, err := d.Try(script)
		return err == nil
	})
}

// Start starts a script, and waits until it has printed ready.
func (d Debian) Start(script, ready string) *lab.Process {
	d.t.Helper()
	p, err := d.host.Start("nsenter", d.enter(script)...)
	Must(d.t, err)
	Await(d.t, debianPatience, script, func() bool { return strings.Contains(p.Log(), ready) || !p.Running() })
	if !p.Running() {
		d.t.Fatalf("%s has ended:\n%s", script, p.Log())
	}
	return p
}
