// Package packaging_test checks the unit, and what packaging/build has made.
// MESHD_TEST_DIST names the directory that it built into.
package packaging_test

import (
	"debug/buildinfo"
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

// directory returns the one that an environment variable names.
func directory(t *testing.T, variable, maker string) string {
	t.Helper()
	dir := os.Getenv(variable)
	if dir == "" {
		need.Skip(t, variable+" is not set; it names the directory that "+maker+" makes")
	}
	if !filepath.IsAbs(dir) {
		t.Fatalf("%s is %q; it must be an absolute path", variable, dir)
	}
	return dir
}

func built(t *testing.T, name string) string {
	t.Helper()
	return filepath.Join(directory(t, "MESHD_TEST_DIST", "packaging/build"), name)
}

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := exec.Command(need.Program(t, program), args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, out)
	}
	return string(out)
}

func mentions(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("want %q in:\n%s", want, text)
		}
	}
}

func TestTheUnitsExposureIsAtMostThree(t *testing.T) {
	report := run(t, "systemd-analyze", "security", "--offline=true", "--threshold=30", "../systemd/meshd.service")
	mentions(t, report, "Overall exposure level for meshd.service")
}

func wantDocumentation(t *testing.T, dir string, linked *debug.BuildInfo) {
	t.Helper()
	files := run(t, "find", dir, "-type", "f", "-printf", "/%P\n")
	mentions(t, files, "/README.md\n", "/CHANGELOG.md\n", "/changelog.gz\n", "/copyright\n", "/licenses/go/")
	for _, module := range linked.Deps {
		mentions(t, files, "/licenses/"+module.Path+"/")
	}
	if strings.Contains(files, "_test.") {
		t.Errorf("there is a test among:\n%s", files)
	}
}

func TestEachPackageHoldsAStaticBinaryThatRuns(t *testing.T) {
	for _, c := range []struct{ arch, goarch, qemu, cpu string }{
		{"amd64", "amd64", "qemu-x86_64", "qemu64"},
		{"arm64", "arm64", "qemu-aarch64", "cortex-a53"}, // a Pi 3
		{"armhf", "arm", "qemu-arm", "arm1176"},          // a Pi Zero
	} {
		t.Run(c.arch, func(t *testing.T) {
			deb, root := built(t, "meshd_"+c.arch+".deb"), t.TempDir()
			mentions(t, run(t, "dpkg-deb", "--field", deb), "Architecture: "+c.arch+"\n")
			run(t, "dpkg-deb", "--extract", deb, root)
			meshd := filepath.Join(root, "usr/bin/meshd")
			run(t, "cmp", meshd, built(t, "meshd-"+c.arch))

			binary, err := elf.Open(meshd)
			labtest.Must(t, err)
			defer binary.Close()
			if slices.ContainsFunc(binary.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
				t.Error("the binary needs a dynamic linker")
			}
			info, err := buildinfo.ReadFile(meshd)
			labtest.Must(t, err)
			if c.goarch == "arm" && !slices.Contains(info.Settings, debug.BuildSetting{Key: "GOARM", Value: "6"}) {
				t.Errorf("not built for ARMv6: %v", info.Settings)
			}

			wantDocumentation(t, filepath.Join(root, "usr/share/doc/meshd"), info)

			version := strings.TrimSpace(run(t, "dpkg-deb", "--field", deb, "Version"))
			mentions(t, run(t, c.qemu, "-cpu", c.cpu, meshd, "version"), "meshd "+version+" ", "linux/"+c.goarch+")")
			mentions(t, run(t, c.qemu, "-cpu", c.cpu, meshd, "check-config", root+"/usr/share/doc/meshd/configs/gateway.toml"), "is valid")
			for file, want := range map[string]string{
				"man/man8/meshd.8.gz":                  ".SS meshd doctor",
				"bash-completion/completions/meshd":    "bash completion",
				"zsh/vendor-completions/_meshd":        "#compdef meshd",
				"fish/vendor_completions.d/meshd.fish": "complete -c meshd",
			} {
				mentions(t, run(t, "gzip", "-dcf", filepath.Join(root, "usr/share", file)), want)
			}
		})
	}
}
