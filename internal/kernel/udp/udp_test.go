package udp

import (
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/lab/need"
	"meshd/internal/wire"
)

func TestMain(m *testing.M) { need.Main(m) }

func listen(t *testing.T, on string) *Socket {
	s, err := Listen(netip.MustParseAddrPort(on))
	rig.Must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func read(t *testing.T, s *Socket) (d Datagram) {
	rig.Eventually(t, "a datagram", func() (ok bool) {
		d, ok = s.Read(make([]byte, 100))
		return ok
	})
	return d
}

func TestASocketKnowsWhereItWasAskedAndAnswersFromThere(t *testing.T) {
	for _, c := range []struct{ on, asked string }{
		{"0.0.0.0:7447", "192.0.2.3"}, {"[::]:7447", "192.0.2.3"}, {"[::]:7447", "2001:db8::3"}, {"[::]:7447", "fe80::3%near"},
	} {
		t.Run(c.on+" "+c.asked, func(t *testing.T) {
			here, there := rig.Enter(t), rig.New(t)
			near, far := here.Join("near", there, "far")
			here.Address(near, "192.0.2.1/24", "2001:db8::1/64", "fe80::1/64")
			there.Address(far, "192.0.2.2/24", "192.0.2.3/24", "2001:db8::2/64", "2001:db8::3/64", "2001:db8::4/64", "fe80::3/64")
			var listener *Socket
			there.Do(func() { listener = listen(t, c.on) })
			dialer, asked := listen(t, "[::]:0"), Resolve(t.Context(), netip.AddrPortFrom(netip.MustParseAddr(c.asked), 7447).String())[0]

			dialer.Write([]byte("question"), netip.Addr{}, asked)
			question := read(t, listener)
			if question.To != asked.Addr().WithZone("") || question.Ifindex != far.Index || question.From.Port() != dialer.Bound().Port() {
				t.Errorf("the question is %+v", question)
			}
			listener.Write([]byte("answer"), question.To, question.From)
			if answer := read(t, dialer); answer.From != asked || string(answer.Payload) != "answer" {
				t.Errorf("the answer is %+v", answer)
			}
		})
	}
}

func TestAnAddressMayComeLaterButAPortIsNotShared(t *testing.T) {
	rig.Enter(t)
	listen(t, "192.0.2.1:7447")
	listen(t, "[2001:db8::1]:7447")
	if _, err := Listen(netip.MustParseAddrPort("[::]:7447")); !errors.Is(err, unix.EADDRINUSE) {
		t.Errorf("got %v", err)
	}
}

func TestAFullSocketCountsWhatItLoses(t *testing.T) {
	rig.Enter(t)
	s := listen(t, "127.0.0.1:0")
	const sent, size = 200, 60000
	for range sent {
		s.Write(make([]byte, size), netip.Addr{}, s.Bound())
	}
	kept := uint64(0)
	rig.Eventually(t, "every datagram to be read or counted", func() bool {
		for _, ok := s.Read(nil); ok; _, ok = s.Read(nil) {
			kept++
		}
		return kept < sent && kept+s.Overflows() == sent
	})
}

func TestTheDeviceIsRepairedAndTakesNoOneElsesName(t *testing.T) {
	node, mac := rig.Enter(t), wire.MAC{2, 5: 1}
	d, err := OpenDevice(mac, 1500)
	rig.Must(t, err)
	made := node.Named(rtnl.UDPDeviceName)
	device := rtnl.Device(made.Index)
	rig.Must(t, errors.Join(node.Handle.LinkSetDown(device), node.Handle.LinkSetMTU(device, 1300), node.Handle.LinkSetHardwareAddr(device, []byte{2, 0, 0, 0, 0, 2})))
	if rig.Must(t, d.Repair()); node.Named(made.Name) != made || made.MAC != mac {
		t.Errorf("it was %+v, and is %+v", made, node.Named(made.Name))
	}
	rig.Must(t, d.Close())

	rig.Must(t, node.Handle.LinkAdd(&netlink.Tuntap{LinkAttrs: netlink.LinkAttrs{Name: made.Name}, Mode: netlink.TUNTAP_MODE_TAP}))
	if _, err := OpenDevice(mac, 1500); err == nil || !strings.Contains(err.Error(), "another interface has that name") {
		t.Errorf("got %v", err)
	}
}
