package guest

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	// insideVariable reaches the first process by the kernel's command line.
	insideVariable = "MESHD_INSIDE_GUEST"
	statusMarker   = "meshd guest finished: "
	// outputPort is not the console, so kernel messages never split a line.
	outputPort = "/dev/ttyS1"
)

// The test binary is also the guest's first process. It takes that part here,
// before any TestMain can look for a /proc that is not mounted yet.
func init() {
	part := os.Getenv(insideVariable)
	if isFirst := os.Getpid() == 1 && part != ""; !isFirst && part != besideSystemd {
		return
	}
	if err := serve(part); err != nil {
		fmt.Fprintln(os.Stderr, "guest:", err)
	}
	// Either way QEMU exits: the kernel panics when its first process does.
	_ = unix.Reboot(unix.LINUX_REBOOT_CMD_RESTART)
	os.Exit(1)
}

func serve(part string) error {
	encoded, err := os.ReadFile(jobPath)
	if err != nil {
		return err
	}
	var j job
	if err := json.Unmarshal(encoded, &j); err != nil {
		return err
	}
	if part == besideSystemd {
		return runTest(j.Test)
	}
	if err := mountAll(); err != nil {
		return err
	}
	if len(j.SystemModules) > 0 {
		return bootSystem(j)
	}
	if err := loadModules(j); err != nil {
		return err
	}
	return runTest(j.Test)
}

func loadModules(j job) error {
	for _, name := range j.Modules {
		if name == hwsimModule {
			continue // NewAir loads it, with as many radios as it wants.
		}
		if err := loadModule(name, ""); err != nil {
			return err
		}
	}
	return nil
}

func runTest(test string) error {
	output, err := os.OpenFile(outputPort, os.O_WRONLY|unix.O_NOCTTY, 0)
	if err != nil {
		return err
	}
	defer output.Close()
	cmd := exec.Command(initPath, "-test.v", "-test.run="+exactly(test), "-test.timeout="+testLimit.String())
	// With CI=true, a test that misses something in the guest fails.
	cmd.Env = []string{insideVariable + "=1", "PATH=" + programsDir, "CI=true"}
	cmd.Stdout, cmd.Stderr = output, output
	if err := cmd.Run(); cmd.ProcessState == nil {
		return err
	}
	fmt.Fprintf(output, "\n%s%v\n", statusMarker, cmd.ProcessState)
	return unix.IoctlSetInt(int(output.Fd()), unix.TCSBRK, 1) // this is tcdrain: it waits until the output has been sent
}

// exactly returns the -test.run pattern for one test or subtest.
func exactly(test string) string {
	return "^" + strings.ReplaceAll(regexp.QuoteMeta(test), "/", "$/^") + "$"
}

func mountAll() error {
	for _, m := range []struct{ kind, dir string }{
		{"devtmpfs", "/dev"}, {"proc", "/proc"}, {"sysfs", "/sys"},
		{"debugfs", "/sys/kernel/debug"}, {"tmpfs", "/tmp"}, {"tmpfs", "/run"},
	} {
		if err := os.MkdirAll(m.dir, 0o755); err != nil {
			return err
		}
		if err := unix.Mount(m.kind, m.dir, m.kind, 0, ""); err != nil {
			return fmt.Errorf("mount %s: %w", m.dir, err)
		}
	}
	return nil
}

func loadModule(name, parameters string) error {
	file, err := os.Open(modulePath(name))
	if err != nil {
		return err
	}
	defer file.Close()
	if err := unix.FinitModule(int(file.Fd()), parameters, 0); err != nil {
		return fmt.Errorf("load module %s: %w", name, err)
	}
	return nil
}
