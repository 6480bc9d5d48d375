package doctor_test

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"meshd/internal/config"
	"meshd/internal/doctor"
	"meshd/internal/lab/guest"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/lab/netns"
)

func TestMain(m *testing.M) { need.Main(m) }

// host is a namespace with a working interface, radio0, and a directory to work in.
type host struct {
	*testing.T
	ns  *netns.NS
	dir string
}

func newHost(t *testing.T, settings string) host {
	need.Namespaces(t)
	for _, program := range []string{"ip", "nft", "setpriv", "unshare", "mount"} {
		need.Program(t, program)
	}
	ns, err := netns.New()
	labtest.Must(t, err)
	t.Cleanup(func() { ns.Close() })
	h := host{t, ns, t.TempDir()}
	labtest.Must(t, os.WriteFile(filepath.Join(h.dir, "meshd.toml"), []byte(settings), 0o644))
	h.sh("ip link add radio0 type veth peer name far0; ip link set radio0 up; ip link set far0 up")
	return h
}

func (h host) command(script string) *exec.Cmd {
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = h.dir
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0",
		"PATH="+filepath.Dir(labtest.Meshd(h))+":"+os.Getenv("PATH")+":/usr/sbin:/sbin")
	return cmd
}

func (h host) sh(script string) string {
	h.Helper()
	var out bytes.Buffer
	cmd := h.command(script)
	cmd.Stdout, cmd.Stderr = &out, &out
	if err := h.ns.Do(cmd.Run); err != nil {
		h.Fatalf("%s: %v\n%s", script, err, &out)
	}
	return out.String()
}

// troubles runs the doctor through wrapper, and returns the findings that are not OK.
func (h host) troubles(wrapper string) doctor.Report {
	h.Helper()
	var out, complaints bytes.Buffer
	cmd := h.command(wrapper + " meshd doctor --json --config meshd.toml --socket meshd.sock")
	cmd.Stdout, cmd.Stderr = &out, &complaints
	exit := h.ns.Do(cmd.Run)
	var report doctor.Report
	if err := json.Unmarshal(out.Bytes(), &report); err != nil {
		h.Fatalf("%v: %s%s", err, &out, &complaints)
	}
	if hasProblem := strings.Contains(out.String(), `"level": "problem"`); hasProblem != (exit != nil) {
		h.Errorf("the exit was %v after\n%v", exit, report)
	}
	return slices.DeleteFunc(report, func(f doctor.Finding) bool { return f.Level == doctor.OK })
}

const (
	plain        = "interfaces = ['radio*']\n"
	dropForward  = "nft 'add table ip wall; add chain ip wall through { type filter hook forward priority 0; policy drop; }'"
	unprivileged = "setpriv --bounding-set=-net_admin,-net_raw"
	// These change a mount namespace of the doctor's own.
	readOnlySysctls = `unshare --mount sh -ec 'mount --bind -o ro /proc/sys /proc/sys; exec "$@"' -`
	askingResolver  = `unshare --mount sh -ec 'mount --bind resolv.conf /etc/resolv.conf; exec "$@"' -`
	withoutTun      = `unshare --mount sh -ec 'mount -t tmpfs none /dev/net; exec "$@"' -`
)

func TestEachFaultIsFound(t *testing.T) {
	for _, c := range []struct {
		name, settings, fault, wrapper string
		want                           string // the start of the first finding that is not OK, if any
		pasted                         bool   // its fix is a command
	}{
		{name: "healthy", settings: plain},
		{name: "no capabilities", settings: plain, wrapper: unprivileged, want: "problem privileges meshd needs CAP_NET_ADMIN"},
		{name: "no TUN", settings: plain, wrapper: withoutTun, want: "problem tun meshd needs /dev/net/tun"},
		{name: "misspelt key", settings: "interface = ['radio0']", want: "problem config meshd.toml:1: unknown key"},
		{
			name: "weak mesh key", settings: plain + "mesh_key_file = 'mesh.key'",
			fault: "echo correct horse battery staple >mesh.key", want: "warning config the mesh key is short or looks like words",
		},
		{name: "good mesh key", settings: plain + "mesh_key_file = 'mesh.key'", fault: "head -c 32 /dev/urandom | base64 >mesh.key"},
		{name: "no interface", want: "problem interface no interface is named"},
		{name: "absent", settings: "interfaces = ['wlan9']", want: "problem interface no interface that meshd can use matches wlan9"},
		{name: "mistyped", settings: "interfaces = ['raido0']", want: "problem interface no interface that meshd can use matches raido0; did you mean radio0?"},
		{
			name: "port of a bridge that is down", settings: plain, fault: "ip link add br0 type bridge; ip link set radio0 master br0",
			want: "problem interface br0 is down", pasted: true,
		},
		{name: "down", settings: plain, fault: "ip link set radio0 down", want: "problem interface radio0 is down", pasted: true},
		{name: "unplugged", settings: plain, fault: "ip link set far0 down", want: "problem interface radio0 has no carrier"},
		{name: "not Ethernet", settings: plain, fault: "ip tuntap add radio1 mode tun", want: "problem interface radio1 does not carry"},
		{name: "tiny MTU", settings: plain, fault: "ip link set radio0 mtu 1279", want: "problem mtu", pasted: true},
		{name: "small MTU", settings: plain, fault: "ip link set radio0 mtu 1280", want: "warning mtu", pasted: true},
		{name: "firewall", settings: plain, fault: dropForward, want: "warning firewall the policy of chain through in the firewall table wall may drop", pasted: true},
		{
			name: "firewall before a LAN", settings: plain + "announce = ['192.168.1.0/24']",
			fault: dropForward + "; nft add rule ip wall through iifname radio0 accept; ip address add 192.168.1.1/24 dev far0",
			want:  "warning firewall the policy of chain through in the firewall table wall may drop the IPv4 packets between", pasted: true,
		},
		{name: "rp_filter that meshd can change", settings: plain, fault: "echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter"},
		{
			name: "rp_filter that it cannot", settings: plain, fault: "echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter",
			wrapper: readOnlySysctls, want: "problem rp_filter net.ipv4.conf.all.rp_filter is 1 and read-only",
		},
		{name: "no IPv6", settings: plain, fault: "echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6", want: "warning forwarding IPv6 is off"},
		{name: "LAN in the mesh", settings: plain, fault: "ip address add 10.77.3.1/24 dev far0", want: "problem networks the local network 10.77.3.0/24"},
		{name: "announced LAN in the mesh", settings: plain + "announce = ['10.77.3.0/24']", fault: "ip address add 10.77.3.1/24 dev far0"},
		{name: "mesh in a LAN", settings: plain, fault: "ip address add 10.0.0.1/8 dev far0", want: "warning networks the mesh prefix 10.77.0.0/16 hides"},
		{
			name: "hidden range", settings: plain + "accept = ['192.168.1.0/24']", fault: "ip address add 192.168.1.1/24 dev far0",
			want: "warning networks the local network 192.168.1.0/24 hides the accepted",
		},
		{name: "absent LAN", settings: plain + "announce = ['192.168.1.0/24']", want: "warning networks 192.168.1.0/24 is announced"},
		{name: "absent uplink", settings: plain + "announce = ['0.0.0.0/0']", want: "warning networks 0.0.0.0/0 is not announced"},
		{name: "someone else's mesh0", settings: plain, fault: "ip tuntap add mesh0 mode tun"},
		{name: "a radio named mesh0", settings: "interfaces = ['mesh0']", fault: "ip link add mesh0 up type veth peer name far1; ip link set far1 up"},
	} {
		t.Run(c.name, func(t *testing.T) {
			h := newHost(t, c.settings)
			h.sh(c.fault)
			found := h.troubles(c.wrapper)
			if !strings.HasPrefix(strings.Join(strings.Fields(found.String()), " "), c.want) || c.want == "" && len(found) > 0 {
				t.Fatalf("want %q, got\n%v", c.want, found)
			}
			if slices.ContainsFunc(found, func(f doctor.Finding) bool { return f.Fix == "" }) {
				t.Errorf("a fix is missing from\n%v", found)
			}
			if c.pasted {
				h.sh(found[0].Fix)
				if left := h.troubles(""); len(left) > 0 {
					t.Errorf("%q left\n%v", found[0].Fix, left)
				}
			}
		})
	}
}

func TestNothingChanges(t *testing.T) {
	h := newHost(t, plain)
	h.sh(dropForward + "; ip link set radio0 down mtu 1400; echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter")
	const state = "ip -o link show radio0 | cut -d '>' -f 1; ip rule; nft list ruleset; grep -r . /proc/sys/net/ipv4/conf; ls"
	before := h.sh(state)
	h.troubles("")
	if after := h.sh(state); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
}

func (h host) startDaemon(interfaces string) {
	t := h.T
	daemon := h.command("exec meshd run --config meshd.toml --socket meshd.sock --state-dir state " + interfaces)
	labtest.Must(t, h.ns.Do(daemon.Start))
	t.Cleanup(func() {
		labtest.Must(t, daemon.Process.Signal(os.Interrupt))
		labtest.Must(t, daemon.Wait())
	})
	labtest.Await(t, 20*time.Second, "the daemon's socket", func() bool {
		_, err := os.Stat(filepath.Join(h.dir, "meshd.sock"))
		return err == nil
	})
}

func TestBesideARunningDaemon(t *testing.T) {
	h := newHost(t, "")
	h.startDaemon("radio0")
	h.sh("echo nameserver 10.77.0.0 >resolv.conf")
	if text := h.sh(askingResolver + " meshd doctor --config meshd.toml --socket meshd.sock"); !strings.Contains(text, "radio0 is up") || strings.Contains(text, "fix:") {
		t.Errorf("want all well with the daemon's interface, got\n%s", text)
	}
	labtest.Await(t, 20*time.Second, "the daemon's self-test", func() bool {
		return strings.Contains(h.sh("meshd doctor --config meshd.toml --socket meshd.sock"), "the kernel forwards IPv6")
	})
	if found := h.troubles(askingResolver + " " + unprivileged); len(found) > 0 {
		t.Errorf("without privileges, want the daemon to answer for the firewall, got\n%v", found)
	}
}

func TestAFirewallThatKeepsTheResolverOut(t *testing.T) {
	h := newHost(t, plain)
	h.startDaemon("")
	h.sh("echo nameserver 10.77.0.0 >resolv.conf; nft 'add table ip wall; add chain ip wall out { type filter hook output priority 0; }; add chain ip wall in { type filter hook input priority 0; }'")
	for _, c := range []struct{ rule, want string }{
		{"in tcp dport 5377 reject with tcp reset", "admit TCP and UDP port 5377 on mesh0"},
		{"out udp dport 53 drop", "the resolver at 10.77.0.0 does not answer"},
	} {
		h.sh("nft add rule ip wall " + c.rule)
		if found := h.troubles(askingResolver); !strings.Contains(found.String(), c.want) {
			t.Errorf("with %s, want %q, got\n%v", c.rule, c.want, found)
		}
	}
}

func TestARadio(t *testing.T) {
	guest.Run(t, func(t *testing.T) {
		var report doctor.Report
		labtest.Must(t, guest.NewAir(t, guest.AdHoc, 1).Radios[0].NS.Do(func() (err error) {
			report, err = doctor.Examine(t.Context(), config.Source{Interfaces: []string{guest.RadioName}}, "absent.sock")
			return err
		}))
		for _, want := range []string{"ok mode radio0 is in ad-hoc mode", "ok monitor radio0 offers monitor mode"} {
			if !strings.Contains(strings.Join(strings.Fields(report.String()), " "), want) {
				t.Errorf("want %q, got\n%v", want, report)
			}
		}
	})
}

func TestTheDaemonsWarningsAreRelayedButNotRepeated(t *testing.T) {
	h := newHost(t, "interfaces = ['radio*', 'wlan9']\nmesh_key_file = 'mesh.key'\n")
	h.sh(`echo correct horse battery staple >mesh.key; chmod 600 mesh.key; ` + dropForward + `
		ip link add radio1 type veth peer name radio2; ip link set radio2 up
		ip link add radio3 mtu 1000 type veth peer name far3; ip tuntap add radio4 mode tun
		ip address add 10.77.3.1/24 dev far0; echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6`)
	h.startDaemon("")
	if found := h.troubles(""); slices.ContainsFunc(found, func(f doctor.Finding) bool { return f.Check == doctor.Daemon }) {
		t.Errorf("a fault is listed twice:\n%v", found)
	}

	// The doctor is now given other settings than the daemon has, and so finds none of that itself.
	h.sh(`echo "interfaces = ['radio0']" >meshd.toml`)
	found := strings.Join(strings.Fields(h.troubles("").String()), " ")
	for _, want := range []string{
		"warning daemon radio1 is down fix: ip link set radio1 up", "warning daemon no interface matches wlan9", "warning daemon the mesh key is short",
	} {
		if !strings.Contains(found, want) {
			t.Errorf("want %q, got\n%s", want, found)
		}
	}
}
