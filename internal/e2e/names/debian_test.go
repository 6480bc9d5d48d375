package names

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	dns "golang.org/x/net/dns/dnsmessage"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/names/mdns"
	nt "meshd/internal/names/namestest"
)

// debian is a host with Debian's programs, as they are installed.
type debian struct {
	labtest.Debian
	t *testing.T
}

func newDebian(t *testing.T, host *lab.Host, name string) debian {
	d := debian{labtest.NewDebian(t, host, name), t}
	d.Start("mkdir -p /run/dbus; exec dbus-daemon --system --nofork --print-address", "unix:")
	return d
}

func (d debian) startMeshd(node *lab.Node) *lab.Process {
	return d.Start(fmt.Sprintf("echo $$ >/run/meshd.pid; exec meshd run --address %v radio0", node.Numbered()), "meshd is running")
}

func (d debian) startAvahi() *lab.Process {
	return d.Start("exec avahi-daemon", "Server startup complete")
}

func (d debian) expect(script, want string) {
	d.t.Helper()
	if got := d.Sh(script); !strings.Contains(strings.Join(strings.Fields(got), " "), want) {
		d.t.Errorf("%s:\n%s\nwant %s", script, got, want)
	}
}

func TestAvahiAndDigOverFourHops(t *testing.T) {
	l := newLine(t, 5)
	house, barn := newDebian(t, l.Node(0).Host, "house"), newDebian(t, l.Node(4).Host, "Barn")
	printer, _ := attach(t, l, l.Node(0), "printer", "192.168.1.0/24")
	for i, name := range []string{"printer", "well", "gate"} {
		start(t, l.Node(i+1), name)
	}
	// Avahi and dnsmasq start before meshd on one host, and after it on the other.
	const dnsmasq = "exec dnsmasq --no-daemon --no-resolv --server=/mesh.internal/10.77.0.0"
	house.Start(dnsmasq, "started")
	barn.startMeshd(l.Node(4))
	avahis := []*lab.Process{house.startAvahi(), barn.startAvahi()}
	house.startMeshd(l.Node(0))
	barn.Start(dnsmasq, "started")

	house.Await(patience, `for name in printer well gate barn; do dig @10.77.0.0 +short $name.mesh.internal | grep 10.77; done`)
	barn.Await(patience, `for name in house printer; do dig @10.77.0.0 +short $name.mesh.internal | grep 10.77; done`)
	house.expect("dig @10.77.0.0 +tcp +noall +answer bArN.mesh.internal", "bArN.mesh.internal. 10 IN A 10.77.0.5")
	house.expect("dig @10.77.0.0 +short -x 10.77.0.5", "barn.mesh.internal.")
	house.expect("dig @10.77.0.0 +short -x $(dig @10.77.0.0 +short barn.mesh.internal AAAA)", "barn.mesh.internal.")
	house.expect("dig @10.77.0.0 shed.mesh.internal", "status: NXDOMAIN")
	house.expect("dig @127.0.0.1 +short barn.mesh.internal", "10.77.0.5")

	avahis = append(avahis, newDebian(t, printer, "printer").startAvahi())
	if got := askOnLoopback(t, l.Node(0).Host, "printer.local", "gate.local"); got != "gate.local. 10.77.0.4" {
		t.Errorf("with a printer on the LAN, meshd says: %s", got)
	}
	house.expect("ping -c 1 -W 10 barn.local", "from 10.77.0.5")
	barn.expect("ping -c 1 -W 10 HOUSE.local", "from 10.77.0.1")
	barn.expect("getent hosts printer.local", "10.77.0.2")
	house.expect("getent hosts printer.local", "192.168.1.2")
	house.expect("meshd doctor", "names NAME.local works on this host; for NAME.mesh.internal, run systemd-resolved")
	house.Sh("echo nameserver 10.77.0.0 >/etc/resolv.conf")
	house.expect("getent hosts well.local; getent ahostsv4 gate.mesh.internal", "10.77.0.3 well.local 10.77.0.4")
	house.expect("meshd doctor", "names NAME.local and NAME.mesh.internal work on this host")
	expectPeace(t, avahis...)
}

// askOnLoopback returns the first reply to one query of multicast DNS for the names.
func askOnLoopback(t *testing.T, host *lab.Host, names ...string) string {
	t.Helper()
	var conn net.PacketConn
	must(t, host.Do(func() (err error) {
		conn, err = net.ListenPacket("udp4", "127.0.0.1:0")
		return err
	}))
	defer conn.Close()
	var query dns.Message
	for _, name := range names {
		query.Questions = append(query.Questions, nt.Question(name, dns.TypeA))
	}
	_, err := conn.WriteTo(nt.Pack(t, query), &net.UDPAddr{IP: mdns.Group4.AsSlice(), Port: mdns.Port})
	must(t, errors.Join(err, conn.SetDeadline(time.Now().Add(patience))))
	reply := make([]byte, 512)
	n, _, err := conn.ReadFrom(reply)
	must(t, err)
	return nt.Text(nt.Unpack(t, reply[:n]).Answers...)
}

func expectPeace(t *testing.T, avahis ...*lab.Process) {
	t.Helper()
	for _, avahi := range avahis {
		if log := avahi.Log(); strings.Contains(log, "conflict") || strings.Contains(log, "another IPv4 mDNS stack") {
			t.Errorf("Avahi is disturbed:\n%s", log)
		}
	}
}

// Both have Avahi on mesh0, as service discovery needs.
func TestTwoHostsWithOneName(t *testing.T) {
	l := newLine(t, 3)
	start(t, l.Node(1), "relay")
	nodes := []*lab.Node{l.Node(0), l.Node(2)}
	var pis []debian
	var avahis []*lab.Process
	for _, node := range nodes {
		pi := newDebian(t, node.Host, "raspberrypi")
		pi.Sh(`sed -i 's/^#allow-point-to-point=no/allow-point-to-point=yes/' /etc/avahi/avahi-daemon.conf
			echo '<service-group><name>` + node.Name + `</name><service><type>_ssh._tcp</type><port>22</port></service></service-group>' >/etc/avahi/services/ssh.service`)
		pi.startMeshd(node)
		pis = append(pis, pi)
	}
	for _, pi := range pis {
		avahis = append(avahis, pi.startAvahi())
	}
	for i, pi := range pis {
		other := nodes[1-i]
		pi.Await(patience, fmt.Sprintf("avahi-browse --parsable --resolve --terminate _ssh._tcp | grep '^=;mesh0;IPv4;%s;.*;raspberrypi-.*local;%v;22'", other.Name, other.Numbered()))
		name := strings.Fields(pi.Sh(fmt.Sprint("avahi-resolve --address ", other.Numbered())))[1]
		pi.expect("ping -c 1 -W 10 "+name, fmt.Sprint("from ", other.Numbered()))
		if own := pi.Sh("getent hosts raspberrypi.local"); strings.Contains(own, other.Numbered().String()) {
			t.Errorf("a host's own name leads to its namesake: %s", own)
		}
	}
	expectPeace(t, avahis...)
}

func TestSystemdResolved(t *testing.T) {
	l := newLine(t, 2)
	house := newDebian(t, l.Node(0).Host, "house")
	router, _ := attach(t, l, l.Node(0), "router", "192.168.1.0/24")
	serveDNS(t, router, "198.51.100.1")
	start(t, l.Node(1), "barn")
	house.Sh("echo DNS=192.168.1.2 >>/etc/systemd/resolved.conf; ln -s /run/systemd/resolve/stub-resolv.conf /etc/resolv.conf")
	// resolved would read its links' settings back from there.
	const resolved = "rm -rf /run/systemd/resolve/netif; echo $$ >/run/resolved.pid; SYSTEMD_LOG_TARGET=console exec /lib/systemd/systemd-resolved"
	const findBarn = "getent ahostsv4 barn.mesh.internal | grep 10.77.0.2"
	first := house.Start(resolved, "Using system hostname")
	meshd := house.startMeshd(l.Node(0))
	house.Await(patience, findBarn)
	house.expect("getent hosts 10.77.0.2", "barn.mesh.internal")
	house.expect("resolvectl default-route mesh0; resolvectl domain mesh0", "(mesh0): no")
	house.expect("dig +short www.example; dig @10.77.0.0 +short www.example", "198.51.100.1 198.51.100.1")
	house.expect("meshd status --json", `"systemd_resolved": true`)
	house.expect("meshd doctor", "names NAME.mesh.internal works on this host; for NAME.local, run avahi-daemon")

	house.Sh("kill $(cat /run/resolved.pid)")
	must(t, first.Wait(t.Context()))
	house.Await(patience, "meshd doctor | grep 'warning *names *programs on this host cannot find nodes by name'")
	house.Start(resolved, "Using system hostname")
	house.Await(patience, findBarn)

	house.Sh("kill $(cat /run/meshd.pid)")
	must(t, meshd.Wait(t.Context()))
	house.Await(patience, "! resolvectl | grep -e mesh.internal -e 10.77.0.0")
}
