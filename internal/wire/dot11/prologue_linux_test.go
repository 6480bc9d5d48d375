package dot11_test

import (
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/mdlayher/socket"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/wire/dot11"
)

// A datagram socket cuts each message to the length that its filter returns,
// which shows X as the kernel computes it, without any privilege.
func TestKernelRunsPrologueAsTheVMDoes(t *testing.T) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer unix.Close(fds[0])
	receiver, err := socket.New(fds[1], "receiver")
	if err != nil {
		t.Fatal(err)
	}
	defer receiver.Close()
	program, err := bpf.Assemble(append(dot11.Prologue(), bpf.TXA{}, bpf.RetA{}))
	if err != nil {
		t.Fatal(err)
	}
	if err := receiver.SetBPF(program); err != nil {
		t.Fatal(err)
	}

	r := rand.New(rand.NewPCG(5, 5))
	filter := newProbe(t)
	buffer := make([]byte, 1<<16)
	for i := range 10000 {
		capture := randomTransmission(r).capture()
		if i%2 == 1 {
			capture[r.IntN(min(len(capture), 100))] ^= 1 << r.IntN(8)
		}
		if _, err := unix.Write(fds[0], capture); err != nil {
			t.Fatal(err)
		}
		n, err := unix.Read(fds[1], buffer)
		if err != nil && !errors.Is(err, unix.EAGAIN) {
			t.Fatal(err)
		}
		if want, _ := filter.run(t, capture); max(n, 0) != want.x {
			t.Fatalf("%x: the kernel kept %d bytes, the VM %d", capture, n, want.x)
		}
	}
}
