package firewalls

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/names"
)

var publicAddresses = []netip.Addr{netip.MustParseAddr("198.51.100.1"), netip.MustParseAddr("2001:db8:ff::1")}

// sharedUplink is a laptop behind node 0, and a server behind node 1.
type sharedUplink struct {
	*lab.Lab
	t              *testing.T
	gateway        *lab.Node
	laptop, server *lab.Host
}

func newSharedUplink(t *testing.T) sharedUplink {
	t.Parallel()
	l := labtest.New(t, lab.Config{Links: lab.Line(2)})
	s := sharedUplink{Lab: l, t: t, gateway: l.Node(1)}
	var err error
	s.laptop, err = l.AddHost("laptop")
	must(t, err)
	s.server, err = l.AddHost("server")
	must(t, err)
	for _, addr := range publicAddresses {
		must(t, s.server.AddAddress(addr))
	}
	connect := func(router, host *lab.Host, ipv4, ipv6 string) {
		wire, err := l.Wire(router, host, netip.MustParsePrefix(ipv4), netip.MustParsePrefix(ipv6))
		must(t, err)
		must(t, wire.B.Route(netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")))
	}
	connect(l.Node(0).Host, s.laptop, "192.168.2.0/24", "fd00:2::/64")
	connect(s.server, s.gateway.Host, "192.168.1.0/24", "2001:db8:1::/64")
	return s
}

// followAdvice runs the commands that the gateway's warnings give, until it has none, and then expects the uplink to be of use.
func (s sharedUplink) followAdvice(culprit string, run func(commands string)) {
	t := s.t
	labtest.Start(t, s.gateway, lab.DaemonOptions{Set: []string{"share_uplink=true", "name=tower", "resolv_conf="}})
	start(t, s.Lab, "announce=192.168.2.0/24,fd00:2::/64", "accept=0.0.0.0/0,::/0")
	labtest.Await(t, patience, "both default routes", func() bool { return len(look(t, s.gateway).Status.Announced) == 2 })
	warnings := func() string { return strings.Join(look(t, s.gateway).Status.Warnings, "\n") }
	report, _ := s.gateway.Daemon.Ask(t.Context(), "doctor", "--config", s.gateway.ConfigFile()) // it fails if it finds a problem
	for _, said := range []string{warnings(), strings.Join(strings.Fields(string(report)), " ")} {
		if !strings.Contains(said, culprit+" drops the mesh's IPv4 packets for the uplink") {
			t.Fatalf("the gateway says: %s", said)
		}
	}
	for warnings() != "" {
		first, _, _ := strings.Cut(warnings(), "\n")
		_, commands, _ := strings.Cut(first, "; run: ")
		t.Log(first)
		run(commands)
		labtest.Await(t, patience, "the end of: "+first, func() bool { return !strings.Contains(warnings(), first) })
	}
	for _, addr := range publicAddresses {
		labtest.Await(t, patience, fmt.Sprint("an answer from ", addr), func() bool {
			answer, err := s.laptop.Ping(t.Context(), addr, lab.PingOptions{Timeout: 250 * time.Millisecond})
			must(t, err)
			return answer.Outcome == lab.Replied
		})
		_, err := s.laptop.Transfer(t.Context(), s.server, addr, lab.TransferOptions{Bytes: 1 << 16})
		must(t, err)
	}
	must(t, s.Node(0).Do(func() error {
		conn, err := net.DialTimeout("tcp", netip.AddrPortFrom(s.gateway.Numbered(), names.MeshPort).String(), patience)
		if err != nil {
			return err
		}
		return conn.Close()
	}))
}

func TestAGatewayNamesTheRuleInItsWayAndTheCure(t *testing.T) {
	for name, c := range map[string]struct{ program, script, culprit string }{
		"Docker's policy": {"iptables", "iptables -P FORWARD DROP; ip6tables -P FORWARD DROP", "the policy of chain FORWARD in the firewall table filter"},
		"nftables": {
			"nft", "nft 'add table inet mine; add chain inet mine through { type filter hook forward priority 0; }; add rule inet mine through reject'",
			"the rule with handle 2 of chain through in the firewall table mine",
		},
	} {
		t.Run(name, func(t *testing.T) {
			need.Program(t, c.program)
			s := newSharedUplink(t)
			sh(t, s.gateway, c.script)
			s.followAdvice(c.culprit, func(commands string) { sh(t, s.gateway, commands) })
		})
	}
}

func TestAGatewayGetsThroughDebiansFirewallsAsItAdvises(t *testing.T) {
	for name, c := range stockFirewalls {
		t.Run(name, func(t *testing.T) {
			s := newSharedUplink(t)
			debian := startFirewall(t, s.gateway, c.script)
			s.followAdvice(c.culprit, func(commands string) { debian.Sh(commands) })
		})
	}
}
