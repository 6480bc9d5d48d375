package names

import (
	"context"
	"encoding/binary"
	"flag"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	dns "golang.org/x/net/dns/dnsmessage"

	"meshd/internal/lab"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	nt "meshd/internal/names/namestest"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "4")
	need.Main(m)
}

const (
	// patience bounds each wait for something that should happen.
	patience = 30 * time.Second
	resolver = "10.77.0.0:53"
)

var must, look, prefix = labtest.Must, labtest.Look, netip.MustParsePrefix

func newLine(t *testing.T, nodes int) *lab.Lab {
	t.Helper()
	t.Parallel()
	return labtest.New(t, lab.Config{Links: lab.Line(nodes)})
}

// start runs meshd on a node, and returns the path of its resolv.conf, which does not exist yet.
func start(t *testing.T, node *lab.Node, name string, settings ...string) (resolvConf string) {
	t.Helper()
	resolvConf = filepath.Join(t.TempDir(), "resolv.conf")
	labtest.Start(t, node, lab.DaemonOptions{Set: append(settings, "name="+name, "resolv_conf="+resolvConf)})
	return resolvConf
}

func setServers(t *testing.T, resolvConf string, servers ...string) {
	t.Helper()
	must(t, os.WriteFile(resolvConf, []byte("nameserver "+strings.Join(servers, "\nnameserver ")+"\n"), 0o600))
}

// attach wires a new host to a node, which gets the subnet's first address. It returns the host and the node's end.
func attach(t *testing.T, l *lab.Lab, node *lab.Node, name, subnet string) (*lab.Host, *lab.WireEnd) {
	t.Helper()
	host, err := l.AddHost(name)
	must(t, err)
	wire, err := l.Wire(node, host, prefix(subnet))
	must(t, err)
	must(t, wire.B.Route(prefix("0.0.0.0/0")))
	return host, wire.A
}

func dial(host *lab.Host, network, server string) (conn net.Conn, err error) {
	err = host.Do(func() error {
		conn, err = net.DialTimeout(network, server, 2*time.Second)
		return err
	})
	return conn, err
}

func frame(message []byte) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(len(message))), message...)
}

func unframe(conn net.Conn) ([]byte, error) {
	var size uint16
	if err := binary.Read(conn, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	message := make([]byte, size)
	_, err := io.ReadFull(conn, message)
	return message, err
}

// ask returns what a server says of a name's IPv4 addresses: the first and how many more, a code, or an error.
func ask(t *testing.T, host *lab.Host, network, server, name string) string {
	t.Helper()
	conn, err := dial(host, network, server)
	if err != nil {
		return err.Error()
	}
	defer conn.Close()
	must(t, conn.SetDeadline(time.Now().Add(5*time.Second)))
	query, reply := nt.Pack(t, nt.Query(name, dns.TypeA)), make([]byte, 4096)
	if network == "tcp" {
		if _, err = conn.Write(frame(query)); err == nil {
			reply, err = unframe(conn)
		}
	} else if _, err = conn.Write(query); err == nil {
		_, err = conn.Read(reply)
	}
	if err != nil {
		return err.Error()
	}
	switch m := nt.Unpack(t, reply); {
	case m.Truncated:
		return "truncated"
	case len(m.Answers) == 0:
		return strings.TrimPrefix(m.RCode.String(), "RCode")
	default:
		return strings.Fields(nt.Text(m.Answers[0]))[1] + strings.Repeat("+", len(m.Answers)-1)
	}
}

func expect(t *testing.T, host *lab.Host, network, server, name, want string) {
	t.Helper()
	if got := ask(t, host, network, server, name); got != want {
		t.Errorf("%s asks %s for %s over %s: %s; want %s", host.Name, server, name, network, got, want)
	}
}

func awaitAnswer(t *testing.T, host *lab.Host, name, want string) {
	t.Helper()
	labtest.Await(t, patience, name+" to be "+want, func() bool { return ask(t, host, "udp", resolver, name) == want })
}

// manyRecords is how many addresses big.example has: too many for a datagram, or for one TCP segment.
const manyRecords = 200

// serveDNS takes port 53 of all a host's addresses, and gives every name one address, other than big.example.
func serveDNS(t *testing.T, host *lab.Host, addr string) {
	t.Helper()
	var datagrams net.PacketConn
	var streams net.Listener
	must(t, host.Do(func() (err error) {
		if datagrams, err = net.ListenPacket("udp4", ":53"); err == nil {
			streams, err = net.Listen("tcp4", ":53")
		}
		return err
	}))
	context.AfterFunc(t.Context(), func() { datagrams.Close(); streams.Close() })
	answer := func(query []byte) []byte {
		var m dns.Message
		if m.Unpack(query) != nil {
			return nil
		}
		name := strings.TrimSuffix(m.Questions[0].Name.String(), ".")
		if m.Response, m.Answers = true, []dns.Resource{nt.A(name, addr)}; name == "big.example" {
			m.Answers = slices.Repeat(m.Answers, manyRecords)
		}
		reply, _ := m.Pack()
		return reply
	}
	go func() {
		for query := make([]byte, 4096); ; {
			n, from, err := datagrams.ReadFrom(query)
			if err != nil {
				return
			}
			_, _ = datagrams.WriteTo(answer(query[:n]), from) // the client reports a lost reply
		}
	}()
	go func() {
		for conn, err := streams.Accept(); err == nil; conn, err = streams.Accept() {
			if query, err := unframe(conn); err == nil {
				_, _ = conn.Write(frame(answer(query)))
			}
			conn.Close()
		}
	}()
}
