package names

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
)

const page = "Hello from beyond the gateway"

// online is laptop -- barn ~~ relay ~~ tower -- router. The router serves DNS and its own page, and stands for a web server too.
type online struct {
	laptop *lab.Host
	lan    *lab.Wire
	barn   *lab.Node
}

func goOnline(t *testing.T, lanSubnets ...netip.Prefix) online {
	l := newLine(t, 3)
	barn, tower := l.Node(0), l.Node(2)
	laptop, err := l.AddHost("laptop")
	must(t, err)
	lan, err := l.Wire(barn, laptop, lanSubnets...)
	must(t, err)
	router, uplink := attach(t, l, tower, "router", "192.168.1.0/24")
	must(t, uplink.Route(prefix("0.0.0.0/0")))
	must(t, router.AddAddress(netip.MustParseAddr("198.51.100.1")))
	serveDNS(t, router, "198.51.100.1")
	must(t, router.Do(func() error {
		listener, err := net.Listen("tcp4", ":80")
		if err == nil {
			server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				client, _, _ := net.SplitHostPort(r.RemoteAddr)
				_, _ = io.WriteString(w, page+", "+client) // the client reports a lost page
			})}
			go func() { _ = server.Serve(listener) }()
			context.AfterFunc(t.Context(), func() { server.Close() })
		}
		return err
	}))
	setServers(t, start(t, tower, "tower", "share_uplink=true"), "192.168.1.2")
	start(t, l.Node(1), "relay")
	start(t, barn, "barn", "announce=192.168.2.0/24", "accept=0.0.0.0/0")
	return online{laptop, lan, barn}
}

func TestALANHostFetchesAPageByNameAndNotTheRouters(t *testing.T) {
	o := goOnline(t, prefix("192.168.2.0/24"))
	must(t, o.lan.B.Route(prefix("0.0.0.0/0")))
	awaitAnswer(t, o.laptop, "www.example", "198.51.100.1")
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	got, err := o.laptop.Get(ctx, "http://"+ask(t, o.laptop, "udp", resolver, "www.example")+":80/")
	if err != nil || string(got) != page+", 192.168.1.1" {
		t.Errorf("the page is %q, %v", got, err)
	}
	if got, err := o.laptop.Get(ctx, "http://192.168.1.2:80/"); err == nil || !strings.Contains(err.Error(), "no route to host") {
		t.Errorf("the router's page is %q, %v", got, err)
	}
}

func TestTheGuidesDnsmasqLinesPutALANOnline(t *testing.T) {
	o := goOnline(t)
	barn, laptop := labtest.NewDebian(t, o.barn.Host, "barn"), labtest.NewDebian(t, o.laptop, "laptop")
	guide, err := os.ReadFile("../../../docs/gateways.md")
	must(t, err)
	lines := regexp.MustCompile("(?s)lan.conf`:\n\n(.*?)\n\n").FindSubmatch(guide)[1]
	barn.Sh("ip address add 192.168.2.1/24 dev eth0; echo '" + string(lines) + "' >/etc/lan.conf")
	barn.Start("exec dnsmasq --no-daemon --conf-file=/etc/lan.conf", "DHCP, IP range")
	laptop.Sh("mount -t sysfs -o ro sysfs /sys") // which tells NetworkManager not to wait for udev
	laptop.Start("mkdir -p /run/dbus; exec dbus-daemon --system --nofork --print-address", "unix:")
	laptop.Start(`printf '[main]\nrc-manager=file\ndns=default\n' >/etc/NetworkManager/conf.d/test.conf; exec NetworkManager --debug --log-level=info`, "is starting")
	laptop.Await(patience, "nmcli device set eth0 managed yes; nmcli device connect eth0")
	laptop.Await(patience, `bash -c 'exec 3<>/dev/tcp/www.example/80; printf "GET / HTTP/1.0\r\n\r\n" >&3; cat <&3' | grep '`+page+"'")
}
