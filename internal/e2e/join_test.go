package e2e

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/vishvananda/netlink"

	"meshd/internal/control"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/wifi"
	"meshd/internal/kernel/wifi/radio"
	"meshd/internal/lab/guest"
	"meshd/internal/wire"
)

var (
	village = wifi.Network{Name: "village", Mode: wifi.ModeAdHoc, Channel: 1}
	// strayCell stands for one that a Raspberry Pi has founded.
	strayCell = wire.MAC{0x72, 1, 2, 3, 4, 5}
)

// condition is all that meshd must give back as it found it.
type condition struct {
	Tuning                   wifi.Tuning
	Cell                     wire.MAC
	Up, Carrier, PowerSaving bool
	Block                    radio.Block
}

func (s *station) state() (state radio.State) {
	must(s.t, s.NS.Do(func() error {
		reader, err := radio.NewReader()
		if err != nil {
			return err
		}
		defer reader.Close()
		states, err := reader.List([]string{guest.RadioName})
		if len(states) > 0 {
			state = states[0]
		}
		return err
	}))
	return state
}

func (s *station) condition() condition {
	state := s.state()
	return condition{state.Tuning, state.Cell, state.Link.Up, state.Link.Carrier, state.PowerSaving, state.Block}
}

func (s *station) expect(want condition) {
	s.t.Helper()
	if diff := cmp.Diff(want, s.condition()); diff != "" {
		s.t.Errorf("the radio of %v (-before +after):\n%s", s.addr, diff)
	}
	if _, err := os.Stat(filepath.Join(s.dir, "socket.radios")); err == nil {
		s.t.Errorf("%v has a journal of radios", s.addr)
	}
}

func (s *station) radio() control.Radio {
	return append(s.look().Status.Radios, control.Radio{})[0]
}

func (s *station) awaitWarning(part string) {
	s.t.Helper()
	guest.Await(s.t, "a warning with "+part, func() bool { return strings.Contains(strings.Join(s.look().Status.Warnings, "\n"), part) })
}

// ask runs a command of meshd's beside the station, and returns what it printed.
func (s *station) ask(arguments ...string) string {
	var output []byte
	cmd := exec.Command("meshd", append(arguments, "--socket", filepath.Join(s.dir, "socket"))...)
	must(s.t, s.NS.Do(func() (err error) {
		output, err = cmd.CombinedOutput()
		return err
	}))
	return strings.Join(strings.Fields(string(output)), " ")
}

// moveTo puts a radio into an ad-hoc cell by hand.
func (s *station) moveTo(cell wire.MAC) {
	ifi := s.state().Interface
	must(s.t, s.NS.Do(func() error {
		client, err := wifi.Open()
		if err != nil {
			return err
		}
		defer client.Close()
		if ifi.Mode == wifi.ModeAdHoc {
			must(s.t, client.Leave(ifi))
		} else {
			must(s.t, errors.Join(client.SetMode(ifi, wifi.ModeAdHoc), client.SetUp(ifi, true)))
		}
		return client.Join(ifi, village, wifi.JoinOptions{Cell: cell})
	}))
	guest.Await(s.t, "the cell", func() bool { return s.state().Cell == cell })
}

func stop(t *testing.T, signal syscall.Signal, stations ...*station) {
	t.Helper()
	for _, s := range stations {
		must(t, s.cmd.Process.Signal(signal))
	}
	for _, s := range stations {
		if err := s.cmd.Wait(); err != nil && signal != syscall.SIGKILL {
			t.Errorf("%v ended with %v", s.addr, err)
		}
	}
}

func TestOneCommandJoinsTheRadios(t *testing.T) {
	t.Parallel()
	guest.Run(t, func(t *testing.T) {
		air := guest.NewAir(t, guest.Blocked, 10)
		air.Chain(t, 0, 1, 2, 3, 4)
		air.Chain(t, 5, 6, 7, 8, 9)
		joinAdHoc(t, air.Radios[:5], func() {
			t.Run("802.11s", func(t *testing.T) { joinMesh(t, air.Radios[5:]) })
			t.Run("radios that are left alone", func(t *testing.T) { leaveAlone(t, air.Radios[5]) })
			t.Run("a radio that was joined by hand", func(t *testing.T) { borrowJoined(t, air.Radios[9]) })
		})
	}, "meshd/cmd/meshd")
}

// joinChain starts a daemon on each radio, and waits for traffic from one end to the other.
func joinChain(t *testing.T, radios []*guest.Radio, flags ...string) (stations []*station, before condition, delivers func() bool) {
	before = (&station{Radio: radios[0], t: t}).condition()
	if before != (condition{Tuning: wifi.Tuning{Network: wifi.Network{Mode: wifi.ModeManaged}}, PowerSaving: true, Block: radio.SoftBlocked}) {
		t.Fatalf("the radios start as %+v", before)
	}
	for number, r := range radios {
		stations = append(stations, startStation(t, r, number, flags...))
	}
	for _, s := range stations {
		guest.Await(t, "the radio to join", func() bool { return s.radio().Joined })
		if now := s.condition(); !now.Tuning.HT || now.PowerSaving || len(s.look().Status.Warnings) > 0 {
			t.Errorf("%v has joined as %+v, with the warnings %q", s.addr, now, s.look().Status.Warnings)
		}
	}
	delivers = courier(t, stations[0], stations[4])
	guest.Await(t, "traffic over four hops", delivers)
	return stations, before, delivers
}

func joinMesh(t *testing.T, radios []*guest.Radio) {
	flags := []string{"--join", "village", "--set", "wifi.mode=802.11s", "--set", "wifi.channel=6"}
	stations, before, delivers := joinChain(t, radios, flags...)
	mentions(t, stations[0].ask("status"), `802.11s, network "village", channel 6, rfkill unblocked, power saving off`)

	// The second run of a killed daemon must not take the first one's changes for the original state.
	stop(t, syscall.SIGKILL, stations[2])
	stations[2].run(flags...)
	guest.Await(t, "the new daemon", func() bool { return stations[2].radio().Joined })
	guest.Await(t, "traffic through it", delivers)

	stop(t, syscall.SIGKILL, stations[0])
	stations[0].ask("cleanup")
	stop(t, syscall.SIGTERM, stations[1:]...)
	for _, s := range stations {
		s.expect(before)
	}
}

// joinAdHoc calls meanwhile during the half minute that cells take to merge.
func joinAdHoc(t *testing.T, radios []*guest.Radio, meanwhile func()) {
	stations, before, delivers := joinChain(t, radios, "--join", "village")
	home := village.Cell()
	mentions(t, stations[0].ask("doctor", "--config", os.DevNull), "in cell "+home.String(), "is not blocked", "has power saving off")

	stations[1].Block(t)
	stations[2].Replug(t, false)
	for _, s := range stations[1:3] {
		guest.Await(t, "the radio to join again", func() bool { return s.state().Cell == home })
	}
	guest.Await(t, "traffic after a block and a replug", delivers)

	for _, s := range stations[3:] {
		// A daemon that saw its radio between the two cells would take it home at once.
		must(t, s.cmd.Process.Signal(syscall.SIGSTOP))
		s.moveTo(strayCell)
		must(t, s.cmd.Process.Signal(syscall.SIGCONT))
	}
	guest.Await(t, "the other cell to be noticed", func() bool { return slices.Contains(stations[2].radio().OtherCells, strayCell) })
	meanwhile()
	guest.Await(t, "the cells to merge", func() bool {
		return !slices.ContainsFunc(stations, func(s *station) bool { return s.state().Cell != home })
	})
	guest.Await(t, "traffic after the merger", delivers)

	stop(t, syscall.SIGTERM, stations...)
	for _, s := range stations {
		s.expect(before)
	}
}

func leaveAlone(t *testing.T, r *guest.Radio) {
	r.Replug(t, false)
	device := rtnl.Device(r.Index)
	route := &netlink.Route{LinkIndex: r.Index, Gw: net.IPv4(192, 0, 2, 1)}
	var session net.Conn
	must(t, r.NS.Do(func() error {
		address, _ := netlink.ParseAddr("192.0.2.2/24")
		must(t, errors.Join(netlink.LinkSetUp(device), netlink.AddrAdd(device, address), netlink.RouteAdd(route)))
		server, err := net.Listen("tcp", "192.0.2.2:22")
		must(t, err)
		t.Cleanup(func() { server.Close() })
		session, err = net.Dial("tcp", "192.0.2.2:22")
		must(t, err)
		peer, err := server.Accept()
		must(t, err)
		t.Cleanup(func() { peer.Close() })
		return nil
	}))
	before := (&station{Radio: r, t: t}).condition()
	s := startStation(t, r, 0, "--join", "village")
	s.awaitWarning("radio0 carries an SSH session")
	session.Close()
	must(t, s.cmd.Process.Signal(syscall.SIGHUP))
	s.awaitWarning("radio0 carries the default route")
	s.expect(before)

	r.Replug(t, true)
	s.awaitWarning("radio0 has neither ad-hoc nor 802.11s mode")
	stop(t, syscall.SIGTERM, s)
}

func borrowJoined(t *testing.T, r *guest.Radio) {
	r.Replug(t, false)
	byHand := &station{Radio: r, t: t}
	byHand.moveTo(strayCell)
	before := byHand.condition()
	s := startStation(t, r, 0, "--join", "town", "--set", "wifi.channel=11")
	guest.Await(t, "the other network", func() bool { return s.radio().Joined && s.radio().Channel == 11 })
	stop(t, syscall.SIGTERM, s)
	guest.Await(t, "the cell again", func() bool { return s.condition().Cell == strayCell })
	s.expect(before)
}

func mentions(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in: %s", part, text)
		}
	}
}
