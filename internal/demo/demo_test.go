package demo

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

func TestMain(m *testing.M) { need.Main(m) }

// performance is a run of "meshd demo".
type performance struct {
	*exec.Cmd
	t *testing.T
}

func command(t *testing.T, args ...string) performance {
	t.Parallel()
	cmd := exec.CommandContext(t.Context(), labtest.Meshd(t), append([]string{"demo"}, args...)...)
	cmd.Dir = t.TempDir()
	out, err := os.Create(filepath.Join(cmd.Dir, "out"))
	labtest.Must(t, err)
	t.Cleanup(func() { out.Close() })
	cmd.Stdout, cmd.Stderr = out, out
	return performance{cmd, t}
}

func (p performance) output() string {
	text, err := os.ReadFile(filepath.Join(p.Dir, "out"))
	labtest.Must(p.t, err)
	return string(text)
}

func (p performance) await(text string) {
	p.t.Helper()
	labtest.Await(p.t, time.Minute, text, func() bool {
		return strings.Contains(p.output(), text) || strings.Contains(p.output(), "meshd: ")
	})
	wantInOrder(p.t, p.output(), text)
}

func (p performance) wantStory(opening string) {
	p.t.Helper()
	wantInOrder(p.t, p.output(), opening, "barn.local    10.77.0.2  fd6d:", "school.local  10.77.0.4  fd6d:", "tower.local",
		"home > barn > mill > school", "barn turns into a black hole", "home's trust in barn is 0.",
		"home > tower > bridge > chapel > school", "The mesh recovered", "Outage")
	if strings.Contains(p.output(), "\x1b") {
		p.t.Errorf("there are escape codes in a file: %q", p.output())
	}
}

func TestTheSimulatorPlaysTheStory(t *testing.T) {
	p := command(t, "--simulate")
	labtest.Must(t, p.Run())
	p.wantStory("in the simulator")
}

func TestWithoutPrivilegesItSaysSoAndSimulates(t *testing.T) {
	need.Namespaces(t)
	p := command(t)
	// A user with no id in its namespace has no capability, and may make no further namespace.
	p.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER}
	labtest.Must(t, p.Run())
	p.wantStory("Real daemons cannot run here")
}

func TestRealDaemonsPlayTheStoryAndStay(t *testing.T) {
	need.Namespaces(t)
	for name, attributes := range map[string]*syscall.SysProcAttr{
		"as root": nil,
		"as a user": {
			Cloneflags:  syscall.CLONE_NEWUSER,
			UidMappings: []syscall.SysProcIDMap{{ContainerID: 1000, HostID: os.Geteuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{ContainerID: 1000, HostID: os.Getegid(), Size: 1}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := command(t, "--stay=1m")
			p.SysProcAttr = attributes
			labtest.Must(t, p.Start())
			p.await("until Ctrl-C")
			p.wantStory("real meshd daemons")
			response, err := http.Get(regexp.MustCompile(`http://127.0.0.1:\d+/`).FindString(p.output()) + "metrics")
			labtest.Must(t, err)
			defer response.Body.Close()
			page, err := io.ReadAll(response.Body)
			labtest.Must(t, err)
			wantInOrder(t, string(page), "meshd_neighbors 2")
			labtest.Must(t, p.Process.Signal(os.Interrupt))
			labtest.Must(t, p.Wait())
		})
	}
}

func TestCtrlCEndsEveryDaemon(t *testing.T) {
	need.Namespaces(t)
	p := command(t)
	labtest.Must(t, p.Start())
	p.await("starts sending")
	// The daemons' arguments name the lab's directory, which is under the demo's /proc entry.
	daemons := func() (n int) {
		files, _ := filepath.Glob("/proc/[0-9]*/cmdline")
		for _, file := range files {
			if args, _ := os.ReadFile(file); strings.Contains(string(args), fmt.Sprintf("--state-dir\x00/proc/%d/", p.Process.Pid)) {
				n++
			}
		}
		return n
	}
	before := daemons()
	labtest.Must(t, p.Process.Signal(os.Interrupt))
	if err := p.Wait(); err == nil || before != len(names) || daemons() != 0 {
		t.Errorf("the demo ended with %v, and %d of its %d daemons remain", err, daemons(), before)
	}
	wantInOrder(t, p.output(), "interrupted")
}
