package config

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

type wrongFile struct {
	text   string
	errors []string
}

// wrongFiles reads testdata/mistakes.txt.
func wrongFiles(t testing.TB) []wrongFile {
	t.Helper()
	data, err := os.ReadFile("testdata/mistakes.txt")
	if err != nil {
		t.Fatal(err)
	}
	var files []wrongFile
	for paragraph := range strings.SplitSeq(string(data), "\n\n") {
		var f wrongFile
		for line := range strings.Lines(paragraph) {
			if message, ok := strings.CutPrefix(line, "! "); ok {
				f.errors = append(f.errors, "meshd.toml:"+strings.TrimSpace(message))
			} else {
				f.text += line
			}
		}
		files = append(files, f)
	}
	return files[1:] // the first paragraph describes the rest
}

func TestMistakes(t *testing.T) {
	for _, f := range wrongFiles(t) {
		title, _, _ := strings.Cut(f.text, "\n")
		t.Run(strings.TrimPrefix(title, "# "), func(t *testing.T) {
			enter(t)
			refused(t, file(t, f.text), f.errors...)
		})
	}
}

func TestListLimits(t *testing.T) {
	for _, c := range []struct {
		key, item string
		limit     int
	}{
		{"interfaces", "eth%d", 64}, {"addresses", "10.77.0.%d", 8}, {"announce", "10.1.%d.0/24", 16},
		{"accept", "fd00:%d::/32", 256}, {"uplink.check", "192.0.2.%d", 8},
	} {
		var items []string
		for i := range c.limit + 1 {
			items = append(items, fmt.Sprintf(c.item, i+1))
		}
		load(t, Source{Set: []string{c.key + "=" + strings.Join(items[1:], ",")}})
		refused(t, Source{Set: []string{c.key + "=" + strings.Join(items, ",")}},
			fmt.Sprintf("--set: %s has %d items; it can have at most %d", c.key, c.limit+1, c.limit))
	}
}

func TestEdgesOfWhatIsAllowed(t *testing.T) {
	load(t, Source{Set: []string{
		"ipv4_prefix=10.77.0.0/29", "addresses=10.77.0.1,10.77.0.6,fd6d:6573:6864:1::ffff:ffff",
		"announce=10.77.0.4/30,::/0,10.78.0.0/16", "accept=0.0.0.0/1,128.0.0.0/1,10.0.0.0/8",
		"trust.threshold=0", "trust.required=0.01", "routing.lifetime=1s",
	}})
}

func TestMessagesAreSafeToPrint(t *testing.T) {
	enter(t)
	refused(t, file(t, "monitor = \x1b[2J"+"]\nlog_level = '"+strings.Repeat("x", 500)+"'\nmesh_key_file = \"caf\xe9\""),
		"meshd.toml:1: monitor is \ufffd[2J]; TOML's parser says: unexpected character U+001B at start of value",
		"meshd.toml:2: log_level is '"+strings.Repeat("x", 69)+`...; it must be "debug", "info", "warn" or "error"`,
		"meshd.toml:3: mesh_key_file is \"caf\ufffd\"; it has bytes that are not UTF-8; save the file as UTF-8")

	_, err := Load(file(t, strings.Repeat("nonsense\n", maxShown+7)))
	if err == nil || strings.Count(err.Error(), "\n") != maxShown || !strings.HasSuffix(err.Error(), "\nand 7 more") {
		t.Errorf("a file of nonsense gives %v", err)
	}
}
