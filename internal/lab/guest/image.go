package guest

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Places in the guest.
const (
	initPath    = "/init"
	jobPath     = "/job.json"
	programsDir = "/bin"
	modulesDir  = "/modules"
)

// A job tells the guest's first process what to do.
type job struct {
	Test    string
	Modules []string
	// SystemModules are loaded first. There are none unless Debian is to be booted.
	SystemModules []string
}

// buildImage writes an initramfs whose first process is the test binary of the
// package in the working directory. It builds beside the file.
func buildImage(ctx context.Context, file string, k kernel, test string, programs []string) error {
	var image archive
	for _, dir := range []string{programsDir, modulesDir} {
		image.add(dir, unix.S_IFDIR|0o755, nil)
	}
	built := file + ".program"
	if err := image.addBuilt(ctx, initPath, built, ".", "test", "-c", "-vet=off"); err != nil {
		return err
	}
	for _, program := range programs {
		if err := image.addBuilt(ctx, path.Join(programsDir, path.Base(program)), built, program, "build", "-buildvcs=false"); err != nil {
			return err
		}
	}
	j := job{Test: test}
	for _, module := range k.modules {
		name := moduleName(module)
		if err := image.addFile(modulePath(name), module); err != nil {
			return err
		}
		j.Modules = append(j.Modules, name)
	}
	j.SystemModules, j.Modules = j.Modules[:k.early], j.Modules[k.early:]
	encoded, err := json.Marshal(j)
	if err != nil {
		return err
	}
	image.add(jobPath, unix.S_IFREG|0o644, encoded)
	image.add("TRAILER!!!", 0, nil)
	return os.WriteFile(file, image.Bytes(), 0o600)
}

func modulePath(name string) string { return filepath.Join(modulesDir, name+".ko") }

// An archive is in cpio's "newc" format, the one that the kernel unpacks.
type archive struct{ bytes.Buffer }

func (a *archive) addBuilt(ctx context.Context, name, scratch, pkg string, verb ...string) error {
	cmd := exec.CommandContext(ctx, "go", append(verb, "-ldflags=-s -w", "-o", scratch, pkg)...)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOOS=linux", "GOARCH=amd64", "GOAMD64=v1")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build %s for the guest: %w\n%s", pkg, err, output)
	}
	return a.addFile(name, scratch)
}

func (a *archive) addFile(name, source string) error {
	content, err := os.ReadFile(source)
	if err != nil {
		return err
	}
	a.add(name, unix.S_IFREG|0o755, content)
	return nil
}

func (a *archive) add(name string, mode int, content []byte) {
	name = strings.TrimPrefix(name, "/") + "\x00"
	a.WriteString("070701")
	// Inode, mode, owner, group, links, time, size, four device numbers, name size, checksum.
	for _, field := range []int{0, mode, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name), 0} {
		fmt.Fprintf(a, "%08x", field)
	}
	for _, part := range [][]byte{[]byte(name), content} {
		a.Write(part)
		a.Write(make([]byte, -a.Len()&3))
	}
}
