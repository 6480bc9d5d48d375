package daemon

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/control"
	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
)

func TestMain(m *testing.M) { need.Main(m) }

// patience bounds each wait for something that should happen.
const patience = 20 * time.Second

var must, start, startRest, look = labtest.Must, labtest.Start, labtest.StartRest, labtest.Look

// newLine returns a chain of nodes with no daemon yet.
func newLine(t *testing.T, nodes int) *lab.Lab {
	t.Helper()
	t.Parallel()
	return labtest.New(t, lab.Config{Links: lab.Line(nodes)})
}

func await(t *testing.T, node *lab.Node, what string, holds func(control.Snapshot) bool) {
	t.Helper()
	labtest.Await(t, patience, node.Name+": "+what, func() bool { return holds(look(t, node)) })
}

func awaitWarning(t *testing.T, node *lab.Node, text string) {
	t.Helper()
	await(t, node, "the warning "+text, func(s control.Snapshot) bool { return mentions(s.Status.Warnings, text) })
	awaitLog(t, node, text)
}

func awaitLog(t *testing.T, node *lab.Node, text string) {
	t.Helper()
	labtest.Await(t, patience, node.Name+" to log "+text, func() bool { return strings.Contains(node.Daemon.Log(), text) })
}

func mentions(sentences []string, text string) bool {
	return slices.ContainsFunc(sentences, func(s string) bool { return strings.Contains(s, text) })
}

func answers(t *testing.T, from *lab.Host, to netip.Addr, timeout time.Duration) bool {
	t.Helper()
	answer, err := from.Ping(t.Context(), to, lab.PingOptions{Timeout: timeout})
	must(t, err)
	return answer.Outcome == lab.Replied
}

func awaitPing(t *testing.T, from *lab.Host, to netip.Addr) {
	t.Helper()
	labtest.Await(t, patience, fmt.Sprint(from.Name, " to reach ", to), func() bool { return answers(t, from, to, 250*time.Millisecond) })
}

// change does something to one of a node's interfaces, behind the daemon's back.
func change(t *testing.T, node *lab.Node, name string, do func(netlink.Link) error) {
	t.Helper()
	must(t, node.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return do(link)
	}))
}

// footprint lists what a daemon changes on its host.
func footprint(t *testing.T, node *lab.Node) (lines []string) {
	t.Helper()
	must(t, node.Do(func() error {
		links, linkErr := netlink.LinkList()
		for _, link := range links {
			lines = append(lines, fmt.Sprint(link.Attrs().Name, " promiscuous ", link.Attrs().Promisc))
		}
		rules, ruleErr := netlink.RuleList(netlink.FAMILY_ALL)
		for _, rule := range rules {
			lines = append(lines, rule.String())
		}
		routes, routeErr := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: unix.RT_TABLE_UNSPEC}, netlink.RT_FILTER_TABLE)
		for _, route := range routes {
			if route.Protocol != unix.RTPROT_KERNEL {
				lines = append(lines, route.String())
			}
		}
		return errors.Join(linkErr, ruleErr, routeErr)
	}))
	for _, name := range []string{"net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding", "net.ipv4.conf.radio0.send_redirects"} {
		value, err := node.Sysctl(name)
		must(t, err)
		lines = append(lines, name+"="+value)
	}
	return lines
}
