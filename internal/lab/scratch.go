package lab

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// scratchDir makes a directory that vanishes with this process. Where the
// kernel will not have that, it makes an ordinary temporary one.
func scratchDir() (path string, remove func() error, err error) {
	if pid, err := os.Readlink("/proc/self"); err == nil {
		if fd, err := detachedTmpfs(); err == nil {
			return fmt.Sprintf("/proc/%s/fd/%d", pid, fd), func() error { return unix.Close(fd) }, nil
		}
	}
	path, err = os.MkdirTemp("", "meshd-lab")
	return path, func() error { return os.RemoveAll(path) }, err
}

// detachedTmpfs returns the root of a file system that is mounted nowhere.
func detachedTmpfs() (int, error) {
	fs, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, err
	}
	defer unix.Close(fs)
	if err := unix.FsconfigSetString(fs, "mode", "0700"); err != nil {
		return 0, err
	}
	if err := unix.FsconfigCreate(fs); err != nil {
		return 0, err
	}
	return unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, 0)
}
