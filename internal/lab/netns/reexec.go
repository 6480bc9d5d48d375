package netns

import (
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"
)

const reexecMark = "MESHD_LAB_USERNS"

// Reexec runs this program again, with the same arguments and standard files,
// as root of a new user namespace, in an empty network namespace and with its
// own mount table. It passes signals on, and returns the exit code, which is
// 128+N after signal N. The inherited files become descriptors 3, 4 and so on.
//
// The error wraps ErrForbidden where user namespaces are not allowed, and in a
// process that Reexec itself started. So a program may call Reexec whenever
// Check fails, and cannot loop.
func Reexec(inherited ...*os.File) (int, error) {
	if Reexecuted() {
		return 0, fmt.Errorf("a user namespace does not give enough privileges: %w", ErrForbidden)
	}
	self, err := os.Executable()
	if err != nil {
		return 0, fmt.Errorf("find this program: %w", err)
	}
	cmd := exec.Command(self, os.Args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	cmd.ExtraFiles = inherited
	cmd.Env = append(os.Environ(), reexecMark+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	defer signal.Stop(signals)

	// Pdeathsig fires when the starting thread ends, not the process.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if err := cmd.Start(); err != nil {
		return 0, fmt.Errorf("make a user namespace: %w", classify(err))
	}
	ended := make(chan error)
	go func() { ended <- cmd.Wait() }()
	for {
		select {
		case sig := <-signals:
			_ = cmd.Process.Signal(sig) // fails only if the child has just ended
		case err := <-ended:
			if cmd.ProcessState == nil {
				return 0, err
			}
			if status := cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signaled() {
				return 128 + int(status.Signal()), nil
			}
			return cmd.ProcessState.ExitCode(), nil
		}
	}
}

// Reexecuted reports whether Reexec started this process or an ancestor.
func Reexecuted() bool { return os.Getenv(reexecMark) != "" }

// RaiseLoopback brings up the loopback interface of the namespace that Reexec
// made. In any other process it does nothing.
func RaiseLoopback() error {
	if !Reexecuted() {
		return nil
	}
	return raiseLoopback()
}
