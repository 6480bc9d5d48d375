package sample_test

import (
	"errors"
	"net/netip"
	"testing"
	"unsafe"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/wire"
	"meshd/internal/wire/sample"
)

// filteredPair returns two ends of a datagram socket, of which the second has
// the filter. That takes no privilege.
func filteredPair(t *testing.T, filter []bpf.Instruction) (sender, receiver int) {
	program, err := bpf.Assemble(filter)
	if err != nil {
		t.Fatal(err)
	}
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { unix.Close(fds[0]) })
	conn, err := socket.New(fds[1], "tap")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	if err := conn.SetBPF(program); err != nil {
		t.Fatalf("the kernel refuses the filter: %v", err)
	}
	return fds[0], fds[1]
}

func TestKernelPassesExactlyWhatIsSampled(t *testing.T) {
	for _, m := range media {
		t.Run(m.name, func(t *testing.T) {
			r := newTraffic(5)
			buffer := make([]byte, 2*sample.SnapLength)
			for _, level := range []uint8{0, 2, 6, sample.MaxLevel} {
				policy := r.policy(level)
				sender, receiver := filteredPair(t, sample.Filter(m.prologue, policy))
				wantTwins(t, r, policy, func(e wire.Envelope) bool {
					frame := m.frame(e)
					if _, err := unix.Write(sender, frame); err != nil {
						t.Fatal(err)
					}
					n, err := unix.Read(receiver, buffer)
					if errors.Is(err, unix.EAGAIN) {
						return false
					}
					if want := min(len(frame), sample.SnapLength); n != want {
						t.Fatalf("captured %d bytes with error %v, want %d", n, err, want)
					}
					return true
				})
			}
		})
	}
}

// While a filter is replaced, the socket is charged for the old one and the new.
func TestTwoFiltersFitTheMemoryThatOlderKernelsAllow(t *testing.T) {
	const optmemMax = 20480 // the default of 64-bit kernels before Linux 6.8
	for _, m := range media {
		policy := newTraffic(6).policy(1)
		// The longest program: a constant with its top bit set takes one more instruction.
		policy.Prefix4, policy.Prefix6 = netip.MustParsePrefix("192.168.0.0/16"), netip.MustParsePrefix("fd77:0:8000::/63")
		for i := range policy.Rules {
			policy.Rules[i].Flow |= 1 << 31
		}
		_, receiver := filteredPair(t, sample.Filter(m.prologue, policy))
		var memory [unix.SK_MEMINFO_VARS]uint32
		size := uint32(unsafe.Sizeof(memory))
		if _, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(receiver), unix.SOL_SOCKET, unix.SO_MEMINFO,
			uintptr(unsafe.Pointer(&memory)), uintptr(unsafe.Pointer(&size)), 0); errno != 0 {
			t.Fatal(errno)
		}
		if charged := memory[unix.SK_MEMINFO_OPTMEM]; charged == 0 || 2*charged >= optmemMax {
			t.Errorf("%s: one filter takes %d bytes, and two must fit in %d", m.name, charged, optmemMax)
		}
	}
}
