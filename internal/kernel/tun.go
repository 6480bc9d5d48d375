package kernel

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"unsafe"

	"github.com/songgao/water"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/internal/rawfd"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/wire/ip"
)

// ErrTunGone means that someone deleted a TUN. Its descriptor polls as ready
// until Repair has made a new one.
var ErrTunGone = errors.New("the TUN was deleted")

// Tun carries bare IP packets between the kernel and the daemon, without
// blocking or allocating. Its Host owns it.
//
// The kernel also sends it membership reports and the odd ICMPv6 redirect,
// which the daemon should not pass on.
type Tun struct {
	fd      int
	ifindex int
	name    string
	table   uint8 // the routing table in which the mesh prefixes and the TUN prefixes lead to it
	mark    uint32

	// Every packet is preceded by a virtio header, which says what is left to do to it.
	virtio  virtioHeader
	header  [ip.LongestHeader]byte
	vectors []unix.Iovec
}

// virtioHeader is Linux's struct virtio_net_hdr.
type virtioHeader struct {
	flags, gsoType                                     uint8
	headerSize, segment, checksumStart, checksumOffset uint16
}

// Name returns the interface's name. It changes only if the device is deleted, and another takes the name.
func (t *Tun) Name() string { return t.name }

// Index returns the interface's index.
func (t *Tun) Index() int { return t.ifindex }

// Mark returns the firewall mark of the packets that are read from it; 0 for mesh0.
func (t *Tun) Mark() uint32 { return t.mark }

// FD returns the descriptor to poll. It stays the same when the device is
// re-created, and is negative for as long as a mark's device cannot be made.
func (t *Tun) FD() int { return t.fd }

// ReadBuffer holds the largest packet that the kernel leaves to be cut up.
type ReadBuffer [1 << 16]byte

// Read calls each with the packets that wait, until it has had that many, and
// returns their number. TCP comes many segments at a time, so it may be higher.
// A packet is valid only during its call.
func (t *Tun) Read(buffer *ReadBuffer, enough int, each func([]byte)) (packets int, err error) {
	for packets < enough {
		t.start(virtioHeader{})
		t.point(buffer[:])
		n, err := t.transfer(unix.SYS_READV)
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) {
			break
		}
		if err != nil {
			return packets, tunError(err)
		}
		count := func(packet []byte) { packets++; each(packet) }
		if !t.virtio.offload().Finish(buffer[:min(n, len(buffer))], count) {
			count(nil) // the caller counts an empty packet as malformed
		}
	}
	return packets, nil
}

func (h *virtioHeader) offload() (o ip.Offload) {
	if h.flags&unix.VIRTIO_NET_HDR_F_NEEDS_CSUM != 0 {
		o.Start, o.Offset = int(h.checksumStart), int(h.checksumOffset)
	}
	if h.gsoType != unix.VIRTIO_NET_HDR_GSO_NONE {
		o.Segment = int(h.segment)
	}
	return o
}

// Write hands the kernel packets as if they had arrived on mesh0, joining what
// TCP segments it can. It returns how many were refused.
func (t *Tun) Write(packets ...[]byte) (refused int) {
	for len(packets) > 0 {
		run := ip.FirstRun(packets[:min(len(packets), longestRun)], &t.header)
		t.start(describe(run))
		t.point(run.Header)
		for _, packet := range run.Packets {
			t.point(packet[len(run.Header):])
		}
		if _, err := t.transfer(unix.SYS_WRITEV); err != nil {
			refused += len(run.Packets)
		}
		packets = packets[len(run.Packets):]
	}
	return refused
}

// longestRun is as many segments as the kernel itself would join.
const longestRun = 64

func describe(run ip.Run) virtioHeader {
	if run.Header == nil {
		return virtioHeader{}
	}
	h := virtioHeader{
		flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, gsoType: unix.VIRTIO_NET_HDR_GSO_TCPV4,
		headerSize: uint16(len(run.Header)), segment: uint16(run.Segment),
		checksumStart: uint16(run.Transport), checksumOffset: ip.TCPChecksum,
	}
	if run.IPv6 {
		h.gsoType = unix.VIRTIO_NET_HDR_GSO_TCPV6
	}
	return h
}

// start begins the vectors of a transfer.
func (t *Tun) start(h virtioHeader) {
	t.virtio, t.vectors = h, t.vectors[:0]
	t.point(unsafe.Slice((*byte)(unsafe.Pointer(&t.virtio)), unsafe.Sizeof(h)))
}

func (t *Tun) point(b []byte) {
	vector := unix.Iovec{Base: unsafe.SliceData(b)}
	vector.SetLen(len(b))
	t.vectors = append(t.vectors, vector)
}

// transfer reads or writes one packet, and returns its size. Neither blocks, so the runtime need not know.
func (t *Tun) transfer(call uintptr) (int, error) {
	n, _, errno := unix.RawSyscall(call, uintptr(t.fd), uintptr(unsafe.Pointer(unsafe.SliceData(t.vectors))), uintptr(len(t.vectors)))
	if errno != 0 {
		return 0, errno
	}
	return int(n - unsafe.Sizeof(t.virtio)), nil
}

func tunError(err error) error {
	if errors.Is(err, unix.EBADFD) || errors.Is(err, unix.EFAULT) { // EFAULT means that the device was deleted during the call
		return ErrTunGone
	}
	return err
}

// create makes the device, which lasts as long as the descriptor. If its name is
// taken or reserved, it gets another.
//
// The main TUN is also meshd's lock on the namespace. Of two daemons that start
// together, either both choose one name, which only one can hold, or the later finds the other's TUN.
func (t *Tun) create(conn *rtnl.Conn, reserved []string) error {
	role := rtnl.MarkTun
	if t.mark == 0 {
		role = rtnl.MainTun
	}
	name, err := conn.FreeTunName(t.name, reserved)
	if err == nil && role == rtnl.MainTun {
		err = checkUnowned(conn, "")
	}
	if err != nil {
		return err
	}
	fd, err := openTun(conn, name, role)
	if errors.Is(err, unix.EBUSY) && role == rtnl.MainTun {
		return ErrRunning
	}
	if err == nil && role == rtnl.MainTun {
		if err := checkUnowned(conn, name); err != nil {
			return errors.Join(err, unix.Close(fd))
		}
	}
	if err == nil && t.fd >= 0 {
		fd, err = t.fd, rawfd.Move(fd, t.fd)
	}
	if err != nil {
		return fmt.Errorf("create %s: %w", name, err)
	}
	t.fd, t.name = fd, name
	link, err := conn.LinkNamed(name)
	t.ifindex = link.Index
	return err
}

// openTun makes a device. water cannot ask for virtio headers, and only the call
// that attaches a descriptor can, so the device persists until it has been attached anew.
func openTun(conn *rtnl.Conn, name string, role rtnl.TunRole) (int, error) {
	const offloads = unix.TUN_F_CSUM | unix.TUN_F_TSO4 | unix.TUN_F_TSO6
	if err := makeTun(conn, name, role); err != nil {
		return -1, err
	}
	request, err := unix.NewIfreq(name)
	if err != nil {
		return -1, err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err == nil {
		err = errors.Join(unix.IoctlSetInt(fd, unix.TUNSETPERSIST, 0), unix.IoctlSetInt(fd, unix.TUNSETOFFLOAD, offloads))
	}
	if err != nil {
		return -1, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// makeTun gives the device its role before it lets it persist, so whatever a kill leaves is known for meshd's.
func makeTun(conn *rtnl.Conn, name string, role rtnl.TunRole) (err error) {
	// water opens without O_CLOEXEC, so no child may start until its descriptor is closed.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	device, err := water.New(water.Config{DeviceType: water.TUN, PlatformSpecificParams: water.PlatformSpecificParams{Name: name}})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, device.Close()) }()
	link, err := conn.LinkNamed(name)
	if err != nil {
		return err
	}
	if err := conn.Handle.LinkSetAlias(rtnl.Device(link.Index), string(role)); err != nil {
		return err
	}
	return unix.IoctlSetInt(int(device.ReadWriteCloser.(*os.File).Fd()), unix.TUNSETPERSIST, 1)
}

func (t *Tun) close() error {
	if t.fd < 0 {
		return nil
	}
	fd := t.fd
	t.fd = -1
	return unix.Close(fd)
}
