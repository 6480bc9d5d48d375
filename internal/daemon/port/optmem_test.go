package port

import (
	"errors"
	"io/fs"
	"math"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"meshd/internal/daemon/tap"
	"meshd/internal/identity"
	"meshd/internal/kernel/ether"
	"meshd/internal/kernel/rtnl"
	"meshd/internal/lab/labtest"
	"meshd/internal/lab/need"
	"meshd/internal/lab/netns"
	"meshd/internal/proto/clock"
	"meshd/internal/wire"
	"meshd/internal/wire/sample"
)

func TestMain(m *testing.M) { need.Main(m) }

// longestPolicy gives the longest program: a constant with its top bit set takes one more instruction.
func longestPolicy() sample.Policy {
	policy := sample.Policy{
		Prefix4: netip.MustParsePrefix("192.168.0.0/16"),
		Prefix6: netip.PrefixFrom(netip.MustParseAddr("fd77:0:8000::"), identity.MaxPrefix6-1),
	}
	for i := range wire.Flow(sample.MaxRules) {
		policy.Rules = append(policy.Rules, sample.Rule{Flow: 1<<31 | i, Key: math.MaxUint32, Level: sample.MaxLevel, Whole: math.MaxUint16})
	}
	return policy
}

const loopback = 1

func newNamespace(t *testing.T) *netns.NS {
	need.Namespaces(t)
	ns, err := netns.New()
	labtest.Must(t, err)
	t.Cleanup(func() { labtest.Must(t, ns.Close()) })
	return ns
}

func limitFilters(t *testing.T, ns *netns.NS, bytes string) {
	t.Helper()
	err := ns.Do(func() error { return os.WriteFile("/proc/sys/net/core/optmem_max", []byte(bytes), 0) })
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		need.Skip(t, "net.core.optmem_max belongs to a namespace only from Linux 6.8")
	}
	labtest.Must(t, err)
}

func TestTheLongestFiltersAreReplacedInTheMemoryOfA32BitKernel(t *testing.T) {
	ns := newNamespace(t)
	limitFilters(t, ns, "10240")
	for name, prologue := range map[string][]bpf.Instruction{
		"Ethernet": sample.EthernetPrologue(wire.MAC{0x82, 0, 0x80, 0, 0, 1}), "monitor": monitorPrologue(),
	} {
		if err := ns.Do(func() error {
			socket, err := ether.OpenTap(loopback, false)
			if err != nil {
				return err
			}
			filter := sample.Filter(prologue, longestPolicy())
			return errors.Join(socket.SetFilter(filter), socket.SetFilter(filter),
				socket.Pause(), socket.SetFilter(filter), socket.Resume(), socket.Close())
		}); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// tapOwner plays the node, the poller and the survey.
type tapOwner struct {
	tap.Poller
	Survey
	fd, retries int
	tapped      []bool
	warnings    []string
}

func (*tapOwner) Sampling() sample.Policy              { return longestPolicy() }
func (*tapOwner) CaptureLost(time.Time)                {}
func (o *tapOwner) SetTapped(_ time.Time, tapped bool) { o.tapped = append(o.tapped, tapped) }
func (o *tapOwner) Add(fd int)                         { o.fd = fd }
func (o *tapOwner) BackOff()                           { o.retries++ }

func TestATapThatCannotBeOpenedIsTriedAgain(t *testing.T) {
	ns, o := newNamespace(t), new(tapOwner)
	s := NewSet(Env{Survey: o, Taps: tap.NewSet(tap.Env{
		Clock: clock.New(time.Unix(1, 0)), Poller: o, Node: o, Survey: o, Warn: func(w ...string) { o.warnings = w },
	})})
	// A wireless port, whose tap is one descriptor.
	p := &Port{env: &s.env, link: netInterface{rtnl.Link{Index: loopback, Name: "lo"}}, wireless: new(wireless)}
	s.ports = append(s.ports, p)
	survey := func(limit string) {
		limitFilters(t, ns, limit)
		labtest.Must(t, ns.Do(func() error { s.keepTaps(); return nil }))
	}
	if survey("1"); p.failed() || o.retries != 1 || len(o.warnings) != 1 || !slices.Equal(o.tapped, []bool{false}) {
		t.Fatalf("with no room for any filter: %+v", o)
	}
	if survey("10240"); p.tap == nil || len(o.warnings) != 0 || !slices.Equal(o.tapped, []bool{false, true}) {
		t.Fatalf("with room: %+v", o)
	}
	labtest.Must(t, unix.Close(o.fd))
}
