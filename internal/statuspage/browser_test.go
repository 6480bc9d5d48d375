package statuspage_test

import (
	"bufio"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

const patience = time.Minute

var screenshots = flag.String("screenshots", "", "save pictures of the page in this `directory`")

// browser is a tab of headless Chromium, driven by the DevTools protocol over a pipe.
type browser struct {
	t        *testing.T
	commands *os.File
	answers  *os.File
	reader   *bufio.Reader
	serial   int
	session  string
}

// answer has the fields of every result that these tests read.
type answer struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value string }
	ExceptionDetails    json.RawMessage
}

// openBrowser starts Chromium in the host's namespace, where it can reach nothing else.
func openBrowser(t *testing.T, host *lab.Host, url string) *browser {
	t.Helper()
	home := t.TempDir()
	cmd := exec.Command(need.Program(t, "chromium"), "--headless", "--remote-debugging-pipe", "--user-data-dir="+home,
		"--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--no-proxy-server", "--hide-scrollbars")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	theirCommands, commands, err := os.Pipe()
	labtest.Must(t, err)
	answers, theirAnswers, err := os.Pipe()
	labtest.Must(t, err)
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{theirCommands, theirAnswers}, &syscall.SysProcAttr{Setpgid: true}
	cmd.Env = append(os.Environ(), "HOME="+home)
	labtest.Must(t, host.Do(cmd.Start))
	theirCommands.Close()
	theirAnswers.Close()
	t.Cleanup(func() {
		kill := func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
		defer time.AfterFunc(10*time.Second, kill).Stop()
		commands.Close() // at which it tidies up, and ends
		_ = cmd.Wait()
		kill()
		answers.Close()
	})
	b := &browser{t: t, commands: commands, answers: answers, reader: bufio.NewReader(answers)}
	tab := b.call("Target.createTarget", `{"url": "about:blank"}`).TargetID
	b.session = b.call("Target.attachToTarget", fmt.Sprintf(`{"targetId": %q, "flatten": true}`, tab)).SessionID
	b.call("Page.enable", "{}")
	b.call("Page.addScriptToEvaluateOnNewDocument", fmt.Sprintf(`{"source": %q}`, `
		var faults = [], all = selector => [...document.querySelectorAll(selector)], text = selector => all(selector).map(e => e.textContent).join("|");
		addEventListener("error", e => faults.push(e.message));
		addEventListener("unhandledrejection", e => faults.push(e.reason));
		addEventListener("securitypolicyviolation", e => faults.push(e.violatedDirective));`))
	b.resize(desktop, "light")
	b.call("Page.navigate", fmt.Sprintf(`{"url": %q}`, url))
	b.await("the first snapshot", `document.querySelector("#graph .self") != null`)
	return b
}

func (b *browser) call(method, params string) answer {
	b.t.Helper()
	b.serial++
	_, err := fmt.Fprintf(b.commands, `{"id": %d, "sessionId": %q, "method": %q, "params": %s}`+"\x00", b.serial, b.session, method, params)
	labtest.Must(b.t, err)
	labtest.Must(b.t, b.answers.SetReadDeadline(time.Now().Add(patience)))
	for {
		raw, err := b.reader.ReadBytes(0)
		if err != nil {
			b.t.Fatalf("Chromium did not answer %s: %v", method, err)
		}
		var message struct {
			ID     int
			Result answer
			Error  json.RawMessage
		}
		labtest.Must(b.t, json.Unmarshal(raw[:len(raw)-1], &message))
		if message.Error != nil || message.Result.ExceptionDetails != nil {
			b.t.Fatalf("%s %s: %s", method, params, raw)
		}
		if message.ID == b.serial {
			return message.Result
		}
	}
}

// value returns what a JavaScript expression comes to, as a string.
func (b *browser) value(expression string) string {
	b.t.Helper()
	return b.call("Runtime.evaluate", fmt.Sprintf(`{"expression": %q, "awaitPromise": true}`, "Promise.resolve("+expression+").then(String)")).Result.Value
}

func (b *browser) want(expression, want string) {
	b.t.Helper()
	if got := b.value(expression); got != want {
		b.t.Errorf("%s is %q, want %q", expression, got, want)
	}
}

func (b *browser) await(what, condition string) {
	b.t.Helper()
	if err := lab.Await(b.t.Context(), patience, func() bool { return b.value(condition) == "true" }); err != nil {
		b.t.Fatalf("waiting for %s: %v; the page has the faults [%s], and says:\n%s", what, err, b.value("faults"), b.value("document.body.innerText"))
	}
}

type screen struct{ width, height int }

var desktop, phone = screen{1200, 860}, screen{375, 1500}

func (b *browser) resize(s screen, scheme string) {
	b.t.Helper()
	b.call("Emulation.setDeviceMetricsOverride", fmt.Sprintf(`{"width": %d, "height": %d, "deviceScaleFactor": 1, "mobile": false}`, s.width, s.height))
	b.call("Emulation.setEmulatedMedia", fmt.Sprintf(`{"features": [{"name": "prefers-color-scheme", "value": %q}]}`, scheme))
	b.value("new Promise(drawn => requestAnimationFrame(() => requestAnimationFrame(drawn)))")
}

// wantReadable checks the page on a phone and on a desktop.
func (b *browser) wantReadable(name string) {
	b.t.Helper()
	for _, view := range []struct {
		screen
		scheme string
	}{{phone, "dark"}, {desktop, "light"}} {
		b.resize(view.screen, view.scheme)
		b.want("document.documentElement.scrollWidth", fmt.Sprint(view.width))
		b.want(`all("#graph text").map(e => e.getBoundingClientRect()).filter((a, i, boxes) =>
			boxes.slice(0, i).some(b => a.left < b.right && b.left < a.right && a.top + 2 < b.bottom && b.top + 2 < a.bottom)).length`, "0")
		b.want(`all("#graph .dot").map(e => e.getBoundingClientRect()).filter(dot => {
			const box = all("#viewport")[0].getBoundingClientRect();
			return dot.left < box.left || dot.right > box.right || dot.top < box.top || dot.bottom > box.bottom;
		}).length`, "0")
		if *screenshots != "" {
			path := filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", name, view.width))
			labtest.Must(b.t, os.WriteFile(path, b.call("Page.captureScreenshot", "{}").Data, 0o644))
		}
	}
	b.want("faults", "")
}
