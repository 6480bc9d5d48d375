package guest

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/mdlayher/wifi"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
)

// maxRadios is the most for which every pair has a bit in a 64-bit mask.
const maxRadios = 11

// Air is a set of simulated radios on one channel, and decides which of them
// hear each other. Links are symmetric and lose nothing.
type Air struct {
	Radios []*Radio
}

// NewAir makes n radios, joined to one network, of which none hears another
// yet. They last until t ends. It works only inside Run, for one Air at a time.
func NewAir(t *testing.T, mode Mode, n int) *Air {
	t.Helper()
	Plug(t, n)
	conn, err := nl80211.Dial()
	must(t, err)
	defer conn.Close()
	air := &Air{Radios: make([]*Radio, n)}
	for _, ifi := range interfacesAt(t, conn) {
		// hwsim numbers its radios in the fifth byte of their addresses.
		air.Radios[ifi.HardwareAddr[4]] = newRadio(t, conn, ifi, mode)
	}
	return air
}

// Plug gives the guest n radios that all hear each other, wlan0 and so on, until t ends.
// NewAir calls it. It works only inside Run, for one set of radios at a time.
func Plug(t *testing.T, n int) {
	t.Helper()
	if os.Getenv(insideVariable) == "" {
		t.Fatal("radios can be made only inside guest.Run")
	}
	if n < 1 || n > maxRadios {
		t.Fatalf("%d radios asked for; there can be 1 to %d", n, maxRadios)
	}
	must(t, loadModule(hwsimModule, fmt.Sprint("radios=", n)))
	t.Cleanup(func() {
		if err := unix.DeleteModule(hwsimModule, 0); err != nil {
			t.Errorf("unload %s: %v", hwsimModule, err)
		}
	})
}

func interfacesAt(t *testing.T, conn *nl80211.Conn) []*wifi.Interface {
	t.Helper()
	answers, err := conn.Dump(unix.NL80211_CMD_GET_INTERFACE, nil)
	must(t, err)
	found, err := wifi.ParseInterfaces(answers)
	must(t, err)
	return found
}

// Link lets radios a and b hear each other, and waits until each has the other
// as a station, so that the next frame between them arrives. For Blocked radios it does not wait.
func (air *Air) Link(t *testing.T, a, b int) {
	t.Helper()
	x, y := air.Radios[a], air.Radios[b]
	must(t, x.setGroups(x.groups|pairBit(a, b)))
	must(t, y.setGroups(y.groups|pairBit(a, b)))
	if x.mode == Blocked {
		return
	}
	Await(t, fmt.Sprintf("radios %d and %d to meet", a, b), func() bool { return x.knows(t, y) && y.knows(t, x) })
}

// Cut takes radios a and b out of each other's range. Neither is told.
func (air *Air) Cut(t *testing.T, a, b int) {
	t.Helper()
	for _, r := range []*Radio{air.Radios[a], air.Radios[b]} {
		must(t, r.setGroups(r.groups&^pairBit(a, b)))
	}
}

// Chain links each of the radios to the next.
func (air *Air) Chain(t *testing.T, radios ...int) {
	t.Helper()
	for i := 1; i < len(radios); i++ {
		air.Link(t, radios[i-1], radios[i])
	}
}

// pairBit gives each pair a group of its own. In hwsim, two radios hear each
// other when they share a group.
func pairBit(a, b int) uint64 {
	low, high := min(a, b), max(a, b)
	return 1 << (high*(high-1)/2 + low)
}

// Await polls until done, and fails the test if that takes unreasonably long
// even for an emulated processor.
func Await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
