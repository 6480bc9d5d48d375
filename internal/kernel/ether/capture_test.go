package ether

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rig"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire"
	"meshd/internal/wire/ip"
	"meshd/internal/wire/sample"
)

var keepSnapped = []bpf.Instruction{bpf.RetConstant{Val: sample.SnapLength}}

// intact reports whether a packet is whole, and its transport checksum right.
func intact(p *ip.Packet) bool {
	pseudo := binary.BigEndian.AppendUint16([]byte{0, byte(p.Protocol)}, uint16(p.Length))
	return p.Whole() && ip.Checksum(p.Src.AsSlice(), p.Dst.AsSlice(), pseudo, p.Transport) == 0
}

// offload turns features of an interface on or off, by their ethtool commands.
func offload(t *testing.T, link rtnl.Link, on uint32, commands ...uint32) {
	t.Helper()
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	rig.Must(t, err)
	defer unix.Close(fd)
	var request struct {
		name [unix.IFNAMSIZ]byte
		data *[2]uint32
		_    [16]byte // the rest of struct ifreq's union
	}
	copy(request.name[:], link.Name)
	for _, command := range commands {
		request.data = &[2]uint32{command, on}
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
			t.Fatalf("ethtool command %#x: %v", command, errno)
		}
	}
}

// converse sends a TCP stream, single datagrams and a UDP GSO batch from the far node to an address of this one.
func converse(t *testing.T, there *rig.Node, to netip.Addr) {
	const streamed, segment, segments = 40_000, 1000, 8
	address := netip.AddrPortFrom(to, 9).String()
	server, err := net.Listen("tcp", address)
	rig.Must(t, err)
	defer server.Close()
	sink, err := net.ListenPacket("udp", address)
	rig.Must(t, err)
	defer sink.Close()
	var stream, datagrams net.Conn
	there.Do(func() {
		var udpErr error
		stream, err = net.DialTimeout("tcp", address, rig.Patience)
		datagrams, udpErr = net.Dial("udp", address)
		err = errors.Join(err, udpErr)
	})
	rig.Must(t, err)
	defer stream.Close()
	defer datagrams.Close()
	accepted, err := server.Accept()
	rig.Must(t, err)
	defer accepted.Close()
	deadline := time.Now().Add(rig.Patience)
	rig.Must(t, errors.Join(stream.SetDeadline(deadline), accepted.SetDeadline(deadline), sink.SetDeadline(deadline)))

	_, err = io.WriteString(stream, strings.Repeat("x", streamed))
	rig.Must(t, err)
	buffer := make([]byte, streamed)
	_, err = io.ReadFull(accepted, buffer)
	rig.Must(t, err)

	raw, err := datagrams.(*net.UDPConn).SyscallConn()
	rig.Must(t, err)
	rig.Must(t, raw.Control(func(fd uintptr) { rig.Must(t, unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, segment)) }))
	for _, size := range []int{1, 333, 2 * segment, segments * segment} {
		if _, err = datagrams.Write(buffer[:size]); errors.Is(err, unix.EIO) && size > segment {
			continue // before Linux 6.11, UDP GSO needs checksum offload
		}
		rig.Must(t, err)
		for got := 0; got < size; {
			n, _, err := sink.ReadFrom(buffer)
			rig.Must(t, err)
			got += n
		}
	}
}

func TestHonestTrafficIsIntactOrVouched(t *testing.T) {
	const checksum, tso, gso, gro, verify = unix.ETHTOOL_STXCSUM, unix.ETHTOOL_STSO, unix.ETHTOOL_SGSO, unix.ETHTOOL_SGRO, unix.ETHTOOL_SRXCSUM
	for _, c := range []struct {
		name               string
		senderOff, ownOn   []uint32
		mtu                int
		anyVouched, anyCut bool
	}{
		{"no offload", []uint32{tso, gso, checksum}, nil, 1500, false, false},
		{"checksum offload", []uint32{tso, gso}, []uint32{verify}, 1500, true, false},
		{"TSO and UDP GSO", nil, []uint32{verify}, 1500, true, true},
		{"GRO", []uint32{tso, checksum}, []uint32{gro}, 1500, true, false},
		{"jumbo frames", []uint32{tso, gso, checksum}, nil, 9000, true, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			here, there := rig.Enter(t), rig.New(t)
			near, far := here.Join("a", there, "b")
			rig.Must(t, errors.Join(here.Handle.LinkSetMTU(rtnl.Device(near.Index), c.mtu), there.Handle.LinkSetMTU(rtnl.Device(far.Index), c.mtu)))
			offload(t, near, 0, gro, verify)
			offload(t, near, 1, c.ownOn...)
			there.Do(func() { offload(t, far, 0, c.senderOff...) })
			here.Address(near, "192.0.2.1/24", "2001:db8::1/64")
			there.Address(far, "192.0.2.2/24", "2001:db8::2/64")
			tap, err := OpenTap(near.Index, false)
			rig.Must(t, err)
			defer tap.Close()
			// A pause replaces the socket.
			rig.Must(t, errors.Join(tap.SetFilter(keepSnapped), tap.Pause(), tap.Resume()))

			for _, to := range []string{"192.0.2.1", "2001:db8::1"} {
				converse(t, there, netip.MustParseAddr(to))
				received, vouched, cut := examine(t, tap)
				t.Logf("to %s: %d received, %d vouched, %d cut short", to, received, vouched, cut)
				if received < 5 || vouched > 0 != c.anyVouched || c.anyCut && cut == 0 {
					t.Error("that is not what the offloads should give")
				}
			}
		})
	}
}

// examine checks every TCP and UDP packet that the tap holds, and counts those that came in.
func examine(t *testing.T, tap *Tap) (received, vouched, cut int) {
	t.Helper()
	for {
		captures, err := tap.Read()
		if rig.Must(t, err); len(captures) == 0 {
			return received, vouched, cut
		}
		for _, c := range captures {
			e, _ := c.Envelope()
			p, ok := ip.Parse(e.Payload)
			if !ok || p.EtherType() != e.Type || p.Protocol != ip.TCP && p.Protocol != ip.UDP {
				continue
			}
			if badHeader := p.Dst.Is4() && ip.Checksum(p.Raw[:ip.Header4]) != 0; badHeader || !e.Vouched && !intact(&p) {
				t.Errorf("neither intact nor vouched: %d of %d bytes, going %d: %.60x", len(c.Data), c.Length, c.Direction, e.Payload)
			}
			if c.Direction != ToUs {
				continue
			}
			if received++; e.Vouched {
				vouched++
			}
			if !p.Whole() {
				cut++
			}
		}
	}
}

func TestABrokenPacketIsNotVouched(t *testing.T) {
	c := newCable(t)
	tap, err := OpenTap(c.b.Index, false)
	rig.Must(t, err)
	defer tap.Close()
	const snap = 200
	rig.Must(t, tap.SetFilter([]bpf.Instruction{bpf.RetConstant{Val: snap}}))
	packet := func(transport int) []byte {
		return ip.Build(netip.MustParseAddr("192.0.2.2"), netip.MustParseAddr("192.0.2.1"), ip.UDP, slices.Repeat([]byte{1}, transport))
	}
	for name, payload := range map[string][]byte{
		"a wrong checksum":                   packet(8),
		"a wrong checksum, and long padding": append(packet(8), make([]byte, 2*snap)...),
		"a length that lies":                 packet(1980)[:28],
		"a length that lies, cut short":      packet(1980)[:2*snap],
	} {
		c.send(c.from, wire.Envelope{To: c.b.MAC, Type: wire.EtherIPv4, Payload: payload})
		got := capture(t, tap, func(got Capture) bool { return got.Direction == ToUs })
		if e, ok := got.Envelope(); !ok || e.Vouched || got.Length != headerLen+len(payload) {
			t.Errorf("%s: vouched is %t, of a frame of %d bytes", name, e.Vouched, got.Length)
		}
		got.Offloaded = true
		if e, _ := got.Envelope(); e.Vouched == strings.Contains(name, "lies") {
			t.Errorf("%s, offloaded: vouched is %t", name, e.Vouched)
		}
		if allocs := testing.AllocsPerRun(3, func() { got.Envelope() }); allocs > 0 {
			t.Errorf("%s: %v allocations", name, allocs)
		}
	}
}
