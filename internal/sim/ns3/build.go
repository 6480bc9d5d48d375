package ns3

import (
	"context"
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

//go:embed radio
var source embed.FS

var compilerArguments = strings.Fields(`-std=c++17 -O2 -o program radio/radio.cc
	-lns3-aodv -lns3-olsr -lns3-internet -lns3-traffic-control -lns3-wifi
	-lns3-mobility -lns3-propagation -lns3-network -lns3-core`)

// ErrMissing means that the machine lacks what it takes to compile the radio.
var ErrMissing = errors.New(`the ns-3 radio needs g++ and ns-3's headers ("apt-get install g++ libns3-dev"); "--radio builtin" needs neither`)

// Build returns the path of the radio program. Unless the user's cache
// directory has it already, Build calls announce and compiles it there.
func Build(ctx context.Context, announce func()) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("no place for the ns-3 radio: %w", err)
	}
	program := filepath.Join(cache, "meshd", "ns3-radio-"+fingerprint())
	if starts(ctx, program) {
		return program, nil
	}
	if _, err := exec.LookPath("g++"); err != nil {
		return "", fmt.Errorf("g++ is not installed: %w", ErrMissing)
	}
	probe := exec.CommandContext(ctx, "g++", "-std=c++17", "-E", "-x", "c++", "-")
	probe.Stdin = strings.NewReader("#include <ns3/assert.h>\n")
	if probe.Run() != nil && ctx.Err() == nil {
		return "", fmt.Errorf("g++ cannot find ns-3: %w", ErrMissing)
	}
	announce()
	if err := compile(ctx, program); err != nil {
		return "", fmt.Errorf("compiling the ns-3 radio, which is written for ns-3.37: %w", err)
	}
	return program, nil
}

// starts reports whether the program is there, and so are the libraries that
// it was linked with. Given no input, it exits with 1.
func starts(ctx context.Context, program string) bool {
	var exit *exec.ExitError
	return errors.As(exec.CommandContext(ctx, program).Run(), &exit) && exit.ExitCode() == 1
}

func fingerprint() string {
	sum := sha256.New()
	fmt.Fprint(sum, compilerArguments)
	names, _ := fs.Glob(source, "radio/*")
	for _, name := range names {
		text, _ := source.ReadFile(name)
		sum.Write(text)
	}
	return fmt.Sprintf("%x", sum.Sum(nil)[:8])
}

// compile works in a directory of its own, so that two at once do no harm.
func compile(ctx context.Context, program string) error {
	if err := os.MkdirAll(filepath.Dir(program), 0o700); err != nil {
		return err
	}
	dir, err := os.MkdirTemp(filepath.Dir(program), "build")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := os.CopyFS(dir, source); err != nil {
		return err
	}
	compiler := exec.CommandContext(ctx, "g++", compilerArguments...)
	compiler.Dir = dir
	if output, err := compiler.CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%.2000s", err, output)
	}
	return os.Rename(filepath.Join(dir, "program"), program)
}
