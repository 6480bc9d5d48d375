package wifi_test

import (
	"bytes"
	"errors"
	"net"
	"os"
	"testing"
	"time"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi"
	"meshd/internal/lab/guest"
	"meshd/internal/wire"
	"meshd/internal/wire/dot11"
)

// In a chain, first reaches last only through relay.
type chain struct {
	air                *guest.Air
	first, relay, last node
}

func address(radio *guest.Radio) net.IP { return net.IP{10, 77, 0, 1 + radio.MAC[4]} }

func newChain(t *testing.T, mode guest.Mode) chain {
	t.Helper()
	air := guest.NewAir(t, mode, 3)
	air.Chain(t, 0, 1, 2)
	c := chain{air, newNode(t, air.Radios[0]), newNode(t, air.Radios[1]), newNode(t, air.Radios[2])}
	for _, n := range []node{c.first, c.relay, c.last} {
		if string(n.ifi.Mode) != string(mode) || n.ifi.Name != guest.RadioName {
			t.Fatalf("an %s radio looks like %+v", mode, n.ifi)
		}
		if mode == guest.Mesh {
			_, err := n.client.SetSingleHop(n.ifi)
			must(t, err)
		}
	}
	c.first.routeVia(t, c.relay)
	c.relay.routeVia(t, c.last)
	c.last.routeVia(t, c.relay)
	return c
}

// routeVia gives n its address, and has it send and forward everything to next.
func (n node) routeVia(t *testing.T, next node) {
	t.Helper()
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: n.Index}}
	must(t, n.NS.Do(func() error {
		return errors.Join(
			os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0),
			netlink.AddrAdd(link, &netlink.Addr{IPNet: netlink.NewIPNet(address(n.Radio))}),
			netlink.NeighAdd(&netlink.Neigh{LinkIndex: n.Index, IP: address(next.Radio), HardwareAddr: next.MAC[:], State: netlink.NUD_PERMANENT}),
			netlink.RouteAdd(&netlink.Route{LinkIndex: n.Index, Gw: address(next.Radio), Flags: unix.RTNH_F_ONLINK}),
		)
	}))
}

// send sends a datagram along the chain.
func (c chain) send(t *testing.T, text string) {
	t.Helper()
	must(t, c.first.NS.Do(func() error {
		conn, err := net.DialUDP("udp4", nil, &net.UDPAddr{IP: address(c.last.Radio), Port: 9})
		if err != nil {
			return err
		}
		defer conn.Close()
		_, err = conn.Write([]byte(text))
		return err
	}))
}

// listen opens a monitor whose filter is the prologue and then a test for UDP
// over IPv4, which depends on both A and X.
func (n node) listen(t *testing.T) *packet.Conn {
	t.Helper()
	monitor, err := n.client.AddMonitor(n.ifi)
	must(t, err)
	t.Cleanup(func() { must(t, n.client.RemoveMonitor(monitor)) })
	filter, err := bpf.Assemble(append(dot11.Prologue(),
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(wire.EtherIPv4), SkipFalse: 3},
		bpf.LoadIndirect{Off: 9, Size: 1},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_UDP, SkipFalse: 1},
		bpf.RetConstant{Val: 2048},
		bpf.RetConstant{Val: 0},
	))
	must(t, err)
	var conn *packet.Conn
	must(t, n.NS.Do(func() error {
		conn, err = packet.Listen(&net.Interface{Index: monitor.Index}, packet.Raw, unix.ETH_P_ALL, &packet.Config{Filter: filter})
		return err
	}))
	t.Cleanup(func() { conn.Close() })
	return conn
}

// hear returns the next frame from a node that carries text, and the IP packet
// in it. Beacons and the like are on the air all the while: the filter must
// keep them out.
func hear(t *testing.T, monitor *packet.Conn, from node, text string) (dot11.Frame, []byte) {
	t.Helper()
	must(t, monitor.SetReadDeadline(time.Now().Add(30*time.Second)))
	buffer := make([]byte, 2048)
	for {
		n, _, err := monitor.ReadFrom(buffer)
		must(t, err)
		frame, err := dot11.Decode(buffer[:n])
		must(t, err)
		for e := range frame.Envelopes() {
			if e.To.IsGroup() || e.Type != wire.EtherIPv4 || e.Payload[9] != unix.IPPROTO_UDP {
				t.Fatalf("the filter passed %+v", e)
			}
			if e.From == from.MAC && bytes.Equal(e.Payload[28:], []byte(text)) {
				return frame, e.Payload
			}
		}
	}
}

func (n node) station(t *testing.T, peer node) wifi.Station {
	t.Helper()
	stations, err := n.client.Stations(n.ifi)
	must(t, err)
	for _, s := range stations {
		if s.MAC == peer.MAC {
			return s
		}
	}
	t.Fatalf("%v is not among %v", peer.MAC, stations)
	return wifi.Station{}
}

func (c chain) testOverhearing(t *testing.T) {
	monitor := c.first.listen(t)
	c.send(t, "pass it on")
	frame, ip := hear(t, monitor, c.relay, "pass it on")
	if ttl := ip[8]; frame.To != c.last.MAC || frame.Own || !frame.HasSignal || ttl != 63 {
		t.Errorf("the relay's forward is %+v, with TTL %d", frame, ttl)
	}
	if stations, err := c.first.client.Stations(c.first.ifi); len(stations) != 1 || err != nil {
		t.Errorf("the first radio knows %v, %v; want only the relay", stations, err)
	}
}

func (c chain) testTransmitStatus(t *testing.T) {
	monitor := c.first.listen(t)
	before := c.first.station(t, c.relay)
	c.send(t, "in range")
	if frame, _ := hear(t, monitor, c.first, "in range"); !frame.Own || !frame.Acked || frame.To != c.relay.MAC {
		t.Errorf("in range, our frame is %+v", frame)
	}
	between := c.first.station(t, c.relay)
	if between.Packets <= before.Packets || between.Failed != before.Failed {
		t.Errorf("in range, the station went from %+v to %+v", before, between)
	}
	if speed := between.Speed.BitsPerSecond(); speed < 100e3 || speed > 100e6 {
		t.Errorf("the station's speed is %g bit/s", speed)
	}

	c.air.Cut(t, 0, 1)
	defer c.air.Link(t, 0, 1)
	c.send(t, "out of range")
	if frame, _ := hear(t, monitor, c.first, "out of range"); !frame.Own || frame.Acked {
		t.Errorf("out of range, our frame is %+v", frame)
	}
	if after := c.first.station(t, c.relay); after.Failed <= between.Failed {
		t.Errorf("out of range, the station went from %+v to %+v", between, after)
	}
}

func (c chain) testPower(t *testing.T) {
	monitor := c.first.listen(t)
	client, ifi := c.relay.client, c.relay.ifi
	const power, pathLoss = 20, 50 // hwsim's
	if got, err := client.Power(ifi); got != power || err != nil {
		t.Errorf("the power is %d dBm, %v; want %d", got, err, power)
	}
	c.send(t, "how loud")
	if frame, _ := hear(t, monitor, c.relay, "how loud"); frame.Signal != power-pathLoss {
		t.Errorf("%d dBm is overheard at %d", power, frame.Signal)
	}
	guest.Await(t, "the station's signal", func() bool { return c.first.station(t, c.relay).Signal == power-pathLoss })
	if _, err := client.SetStationPower(ifi, c.first.MAC, 5); !errors.Is(err, wifi.ErrRefused) {
		t.Errorf("power for one station: got %v, want ErrRefused", err)
	}
}
