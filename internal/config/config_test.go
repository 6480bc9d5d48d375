package config

import (
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"meshd/internal/kernel/selection"
	"meshd/internal/kernel/wifi"
	"meshd/internal/proto"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const secret = "correct horse battery staple"

// everyKey moves each key off its default, but for those of everyStrategyKey.
const everyKey = `# A gateway
interfaces = ["wlan0", "Eth*"] # two links
monitor = false
metrics = "[::1]:9000"
log_level = "debug"
mesh_key_file = "Mesh.key"
ipv4_prefix = "10.9.0.0/24"
ipv6_prefix = "fd09::/64"
addresses = [
  "10.9.0.1", # the first
  "fd09::a",
]
announce = ["0.0.0.0/0", "192.168.1.0/24"]
accept = ["::/0"]
name = "Roof-1"
uplink.check = ["192.0.2.1"]
resolv_conf = "/run/Resolv.conf"

[wifi]
join = "Our Village"
mode = "802.11s"
channel = 36
country = "gb"
take_in_use = true

[routing]
paths = 8
retries = 0
lifetime = "10m"

[trust]
control_weight = 1
window = "1m30s"
update_interval = "500ms"
threshold = 0.25
required = 0.75
fast_detector = false

[speed]
wlan0 = 5.5
"eth*" = 50
`

func everyKeyConfig() Config {
	addr, prefix := netip.MustParseAddr, netip.MustParsePrefix
	return Config{
		Interfaces: []string{"wlan0", "Eth*"}, Metrics: "[::1]:9000", LogLevel: slog.LevelDebug,
		MeshKeyFile: "Mesh.key", UplinkCheck: []netip.Addr{addr("192.0.2.1")}, ResolvConf: "/run/Resolv.conf",
		Speeds: selection.Speeds{{Pattern: "wlan0", Speed: wire.SpeedOf(5.5e6)}, {Pattern: "eth*", Speed: wire.SpeedOf(50e6)}},
		WiFi:   WiFi{Network: wifi.Network{Name: "Our Village", Mode: wifi.ModeMesh, Channel: 36}, Country: "GB", TakeInUse: true},
		Node: proto.Settings{
			Prefix4: prefix("10.9.0.0/24"), Prefix6: prefix("fd09::/64"), MeshKey: []byte(secret),
			Addresses: []netip.Addr{addr("10.9.0.1"), addr("fd09::a")},
			Announce:  []netip.Prefix{prefix("0.0.0.0/0"), prefix("192.168.1.0/24")},
			Name:      "Roof-1", Default: Default().Node.Default, Priced: Default().Node.Priced,
			Accept: []netip.Prefix{prefix("::/0")},
			Paths:  8, RouteLifetime: 10 * time.Minute, RequiredTrust: 0.75,
			Trust: trust.Settings{
				ControlWeight: 1, Window: 90 * time.Second, UpdateInterval: time.Second / 2, Threshold: 0.25,
				Factors: trust.DefaultSettings().Factors,
			},
		},
	}
}

// enter moves the test to a directory that holds only Mesh.key.
func enter(t *testing.T) {
	t.Helper()
	t.Chdir(t.TempDir())
	write(t, "Mesh.key", secret+"\n")
}

func write(t *testing.T, path, content string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
}

// file writes meshd.toml in the directory that the test has entered.
func file(t *testing.T, content string) Source {
	t.Helper()
	write(t, "meshd.toml", content)
	return Source{File: "meshd.toml"}
}

func load(t *testing.T, source Source) Config {
	t.Helper()
	c, err := Load(source)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func same(t *testing.T, got, want Config) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmpopts.EquateComparable(netip.Addr{}, netip.AddrPort{}, netip.Prefix{})); diff != "" {
		t.Errorf("config (-want +got):\n%s", diff)
	}
}

func sameError(t *testing.T, err error, want ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error; want %q", want)
	}
	if got := strings.Split(err.Error(), "\n"); !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", err, strings.Join(want, "\n"))
	}
}

func refused(t *testing.T, source Source, want ...string) {
	t.Helper()
	_, err := Load(source)
	sameError(t, err, want...)
}

func TestEveryKeyReachesItsField(t *testing.T) {
	enter(t)
	same(t, load(t, file(t, everyKey)), everyKeyConfig())
}

func TestNothingGivesTheDefaults(t *testing.T) {
	enter(t)
	for _, source := range []Source{{}, {File: "absent.toml", Optional: true}, file(t, "")} {
		same(t, load(t, source), Default())
	}
}

func TestEachWayToWriteASection(t *testing.T) {
	enter(t)
	want := Default()
	want.Node.Paths, want.Node.Retries = 2, 10
	for _, text := range []string{
		"[routing]\npaths = 2\nretries = 1_0",
		"routing.paths = +2\nmonitor = true\nRouting . 'retries' = 0xa",
		"routing = { paths = 2, retries = 10 }",
		"routing = { # TOML 1.1\n  paths = 2,\n  retries = 10,\n}",
	} {
		same(t, load(t, file(t, text)), want)
	}
}

func TestFilesThatCannotBeRead(t *testing.T) {
	enter(t)
	write(t, "huge.toml", strings.Repeat("#", maxFileSize+1))
	if err := os.Symlink("gone", "link.toml"); err != nil {
		t.Fatal(err)
	}
	refused(t, Source{File: "absent.toml"}, "cannot read the config: open absent.toml: no such file or directory")
	refused(t, Source{File: "link.toml", Optional: true}, "cannot read the config: open link.toml: no such file or directory")
	refused(t, Source{File: ".", Optional: true}, "cannot read the config: . is a directory; name a file")
	refused(t, Source{File: "huge.toml"}, "cannot read the config: huge.toml is larger than 1 MiB; is it the right file?")
}

func TestMeshKeyPath(t *testing.T) {
	enter(t)
	const other = "another sixteen bytes"
	write(t, "etc/Mesh.key", other)
	write(t, "etc/meshd.toml", `mesh_key_file = "Mesh.key"`)
	absolute, err := filepath.Abs("Mesh.key")
	if err != nil {
		t.Fatal(err)
	}
	write(t, "etc/absolute.toml", "mesh_key_file = '"+absolute+"'")
	for _, c := range []struct {
		source Source
		want   string
	}{
		{Source{File: "etc/meshd.toml"}, other},
		{Source{File: "etc/absolute.toml"}, secret},
		{Source{File: "etc/meshd.toml", Set: []string{"mesh_key_file=Mesh.key"}}, secret},
		{Source{File: "etc/meshd.toml", Set: []string{"mesh_key_file="}}, ""},
	} {
		if got := load(t, c.source).Node.MeshKey; string(got) != c.want {
			t.Errorf("%+v gives the key %q; want %q", c.source, got, c.want)
		}
	}
}

func TestMeshKeyLength(t *testing.T) {
	enter(t)
	source := file(t, `mesh_key_file = "Mesh.key"`)
	write(t, "Mesh.key", " 123456789012345\r\n")
	refused(t, source, `meshd.toml:1: mesh_key_file is "Mesh.key"; the key in it has 15 bytes, and must have at least 16; `+
		"`head -c 32 /dev/urandom | base64` prints a good one")
	const binary = "\x80\x00\xfe\xff456789\xc0\xc1\x01\x02\x03\x04"
	write(t, "Mesh.key", binary)
	if got := load(t, source).Node.MeshKey; string(got) != binary {
		t.Errorf("key %q; want %q", got, binary)
	}
}

func TestNeedsRestart(t *testing.T) {
	enter(t)
	all := load(t, file(t, everyKey))
	expect := func(running, wanted Config, want ...string) {
		t.Helper()
		if got := NeedsRestart(running, wanted); !slices.Equal(got, want) {
			t.Errorf("NeedsRestart = %q; want %q", got, want)
		}
	}
	expect(all, load(t, Source{File: "meshd.toml"}))
	expect(Default(), all, "metrics", "wifi.join", "wifi.mode", "wifi.channel", "wifi.country", "mesh_key_file", "ipv4_prefix", "ipv6_prefix")
	write(t, "Mesh.key", secret+", changed")
	expect(all, load(t, Source{File: "meshd.toml"}), "mesh_key_file")
}
