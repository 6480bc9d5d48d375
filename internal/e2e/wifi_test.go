package e2e

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"meshd/internal/control"
	"meshd/internal/kernel/wifi"
	"meshd/internal/lab/guest"
	"meshd/internal/trust"
)

// station is a daemon beside a simulated radio.
type station struct {
	*guest.Radio
	t    *testing.T
	dir  string
	addr netip.Addr
	cmd  *exec.Cmd
}

func startStation(t *testing.T, radio *guest.Radio, number int, flags ...string) *station {
	s := &station{Radio: radio, t: t, dir: t.TempDir(), addr: netip.AddrFrom4([4]byte{10, 77, 0, byte(1 + number)})}
	s.run(flags...)
	return s
}

func (s *station) run(flags ...string) {
	t := s.t
	s.cmd = exec.Command("meshd", "run", "--config", os.DevNull, "--state-dir", s.dir, "--socket", filepath.Join(s.dir, "socket"),
		"--address", s.addr.String(), "--metrics", "off", guest.RadioName)
	s.cmd.Args = append(s.cmd.Args, flags...)
	log, err := os.Create(filepath.Join(s.dir, "log"))
	must(t, err)
	t.Cleanup(func() {
		if text, _ := os.ReadFile(log.Name()); t.Failed() {
			t.Logf("%v:\n%s", s.addr, text)
		}
		log.Close()
	})
	s.cmd.Stderr = log
	s.Start(t, s.cmd)
}

// look returns a zero Snapshot until the daemon is ready.
func (s *station) look() control.Snapshot {
	snapshot, _ := control.Fetch(s.t.Context(), filepath.Join(s.dir, "socket"))
	return snapshot
}

func (s *station) opinion(of *station) control.Neighbor {
	neighbors := s.look().Neighbors
	if i := slices.IndexFunc(neighbors, func(n control.Neighbor) bool { return n.MAC == of.MAC }); i >= 0 {
		return neighbors[i]
	}
	return control.Neighbor{}
}

func (s *station) hasMonitor() bool {
	return s.NS.Do(func() error {
		_, err := netlink.LinkByName(wifi.MonitorName(s.Index))
		return err
	}) == nil
}

// swallow discards what the station would forward to a destination, in a way that its daemon does not notice.
func (s *station) swallow(to netip.Addr) {
	rule := netlink.NewRule()
	rule.Priority, rule.Type, rule.IifName = 1, syscall.RTN_BLACKHOLE, guest.RadioName
	rule.Dst = &net.IPNet{IP: to.AsSlice(), Mask: net.CIDRMask(32, 32)}
	must(s.t, s.NS.Do(func() error { return netlink.RuleAdd(rule) }))
	s.t.Cleanup(func() { must(s.t, s.NS.Do(func() error { return netlink.RuleDel(rule) })) })
}

func (s *station) listen() (conn *net.UDPConn) {
	must(s.t, s.NS.Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", &net.UDPAddr{Port: 9})
		return err
	}))
	s.t.Cleanup(func() { conn.Close() })
	return conn
}

// courier returns a function that sends some datagrams, and reports whether they all arrived.
func courier(t *testing.T, from, to *station) func() bool { return courierOf(t, from, to, 200) }

// courierOf is courier for datagrams of a given size.
func courierOf(t *testing.T, from, to *station, size int) func() bool {
	const batch = 20
	out, in, round := from.listen(), to.listen(), 0
	return func() bool {
		round++
		for i := range batch {
			_, err := out.WriteToUDPAddrPort(fmt.Appendf(nil, "%8d%*d", round, size-8, i), netip.AddrPortFrom(to.addr, 9))
			must(t, err)
			time.Sleep(20 * time.Millisecond)
		}
		must(t, in.SetReadDeadline(time.Now().Add(200*time.Millisecond)))
		for arrived, buffer := 0, make([]byte, size); arrived < batch; {
			if _, err := in.Read(buffer); err != nil {
				return false
			}
			if bytes.HasPrefix(buffer, fmt.Appendf(nil, "%8d", round)) {
				arrived++
			}
		}
		return true
	}
}

func TestABlackHoleIsAvoidedOnWiFi(t *testing.T) {
	t.Parallel()
	guest.Run(t, func(t *testing.T) {
		for _, mode := range []guest.Mode{guest.AdHoc, guest.Mesh} {
			t.Run(string(mode), func(t *testing.T) {
				air := guest.NewAir(t, mode, 5)
				air.Chain(t, 0, 1, 2, 3, 4, 0)
				for _, monitor := range []bool{true, false} {
					t.Run(fmt.Sprint("monitor=", monitor), func(t *testing.T) { avoidBlackHole(t, air, monitor) })
				}
			})
		}
	}, "meshd/cmd/meshd")
}

// avoidBlackHole sends from station 0 to station 2, through 1 or through 4 and 3.
func avoidBlackHole(t *testing.T, air *guest.Air, monitor bool) {
	var stations []*station
	for number, radio := range air.Radios {
		stations = append(stations, startStation(t, radio, number, "--set", fmt.Sprint("monitor=", monitor)))
	}
	for _, s := range stations {
		guest.Await(t, "both neighbours", func() bool { return s.look().Status.Neighbors == 2 })
	}
	source, sink := stations[0], stations[2]
	delivers := courier(t, source, sink)
	// An emulated processor makes links look poor at times, so either way may be chosen.
	var culprit *station
	guest.Await(t, "traffic through a relay, overheard if there is a monitor", func() bool {
		if !delivers() {
			return false
		}
		culprit = source.nextHop(sink, stations)
		return culprit != nil && source.opinion(culprit).Overhearing == monitor && source.opinion(culprit).Data.Forwarded > 0
	})
	if source.hasMonitor() != monitor {
		t.Errorf("whether there is a monitor interface: %v", !monitor)
	}

	culprit.swallow(sink.addr)
	id := culprit.look().Status.ID
	// A source may leave a path before it can say who is at fault. With no other way, it must go on asking.
	other := 1
	if culprit == stations[1] {
		other = 4
	}
	cut, swallowed := false, time.Now()
	guest.Await(t, "the black hole to be named", func() bool {
		if delivers(); !cut && time.Since(swallowed) > 10*time.Second {
			air.Cut(t, 0, other)
			cut = true
		}
		// Receipts may move the traffic away before the watchdog has enough to convict.
		return source.opinion(culprit).Verdict == trust.Malicious ||
			slices.ContainsFunc(source.look().Status.BlamedLinks, func(l control.BlamedLink) bool { return l.From == id || l.To == id })
	})
	air.Link(t, 0, other)
	guest.Await(t, "traffic to go the other way", func() bool {
		if !delivers() {
			return false
		}
		next := source.nextHop(sink, stations)
		return next != nil && next != culprit
	})
	opinion := source.opinion(culprit)
	t.Logf("the black hole is %s, with data %+v", opinion.Verdict, opinion.Data)

	for _, s := range stations {
		for _, n := range s.look().Neighbors {
			if n.Verdict == trust.Malicious && n.ID != id {
				t.Errorf("%v holds an honest neighbour to be malicious: %+v", s.addr, n)
			}
		}
	}
	for _, s := range stations {
		must(t, s.cmd.Process.Signal(syscall.SIGTERM))
	}
	for _, s := range stations {
		if err := s.cmd.Wait(); err != nil || s.hasMonitor() {
			t.Errorf("%v ended with %v, or left its monitor behind", s.addr, err)
		}
	}
}

func (s *station) nextHop(to *station, stations []*station) *station {
	for _, route := range s.look().Routes {
		for _, path := range route.Paths {
			if route.Destination == to.addr.String() && path.Active {
				return stations[slices.IndexFunc(stations, func(next *station) bool { return s.opinion(next).ID == path.NextHop })]
			}
		}
	}
	return nil
}
