package dot11_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"meshd/internal/wire"
	"meshd/internal/wire/dot11"
)

func mustDecode(t *testing.T, capture []byte) dot11.Frame {
	t.Helper()
	f, err := dot11.Decode(capture)
	if err != nil {
		t.Fatalf("Decode(%x): %v", capture, err)
	}
	return f
}

func TestEveryLayoutDecodesToWhatWasSent(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 10000 {
		tx := randomTransmission(r)
		f := mustDecode(t, tx.capture())
		if diff := cmp.Diff(tx.frame(), f, cmpopts.IgnoreUnexported(f)); diff != "" {
			t.Fatalf("%+v (-want +got):\n%s", tx, diff)
		}
		if got := slices.Collect(f.Envelopes()); !reflect.DeepEqual(got, tx.envelopes()) {
			t.Fatalf("%+v (-want +got):\n%s", tx, cmp.Diff(tx.envelopes(), got))
		}
	}
}

var unreadable = []struct {
	name  string
	spoil func(*transmission)
	want  error
}{
	{"beacon", func(tx *transmission) { tx.kind = 0x80 }, dot11.ErrNotData},
	{"acknowledgement", func(tx *transmission) { tx.kind = 0xd4 }, dot11.ErrNotData},
	{"QoS null", func(tx *transmission) { tx.kind = 0xc8 }, dot11.ErrNotData},
	{"another version of 802.11", func(tx *transmission) { tx.kind |= 1 }, dot11.ErrNotData},
	{"encrypted", func(tx *transmission) { tx.control |= 0x40 }, dot11.ErrProtected},
	{"first fragment", func(tx *transmission) { tx.control |= 0x04 }, dot11.ErrFragment},
	{"last fragment", func(tx *transmission) { tx.fragment = 2 }, dot11.ErrFragment},
	{"bad FCS", func(tx *transmission) { tx.flags = 0x50 }, dot11.ErrBadFCS},
	{"spanning tree", func(tx *transmission) { tx.packets[0].llc[0] = 0x42 }, dot11.ErrNoEtherType},
	{"a vendor's SNAP", func(tx *transmission) { tx.packets[0].llc[5] = 0x0c }, dot11.ErrNoEtherType},
	{"no body", func(tx *transmission) { tx.packets = nil }, dot11.ErrMalformed},
	{"endless presence words", func(tx *transmission) { tx.extraWords = 12 }, dot11.ErrMalformed},
	{"reserved address extension", func(tx *transmission) {
		tx.control, tx.qos[1], tx.packets[0].meshAddresses = 3, 1, 3
	}, dot11.ErrMalformed},
}

func TestUnreadableFramesAreToldApart(t *testing.T) {
	filter := newProbe(t)
	for _, c := range unreadable {
		tx := adHocUnicast()
		c.spoil(&tx)
		if _, err := dot11.Decode(tx.capture()); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, err, c.want)
		}
		if _, passed := filter.run(t, tx.capture()); passed {
			t.Errorf("%s: the prologue passed it", c.name)
		}
	}
}

func TestCaptureCutShort(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	filter := newProbe(t)
	for range 100 {
		tx := randomTransmission(r)
		tx.packets = tx.packets[:1]
		capture, payload := tx.capture(), tx.packets[0].payload
		for lost := 1; lost <= len(capture); lost++ {
			short := slices.Clip(capture[:len(capture)-lost])
			if lost <= len(payload) {
				got := slices.Collect(mustDecode(t, short).Envelopes())
				if len(got) != 1 || !bytes.Equal(got[0].Payload, payload[:len(payload)-lost]) {
					t.Fatalf("%x yields %v", short, got)
				}
				continue
			}
			if _, err := dot11.Decode(short); !errors.Is(err, dot11.ErrMalformed) {
				t.Fatalf("%x lacks a header, yet the error is %v", short, err)
			}
			if _, passed := filter.run(t, short); passed {
				t.Fatalf("%x lacks a header, yet the prologue passed it", short)
			}
		}
	}
}

func TestForeignSubframeDoesNotHideTheNext(t *testing.T) {
	tx := adHocUnicast()
	tx.qos[0] = 0x80
	tx.packets = []packet{tx.packets[0], {payload: []byte("not SNAP")}, {llc: rfc1042, etherType: wire.EtherIPv6, payload: []byte("last")}}
	got := slices.Collect(mustDecode(t, tx.capture()).Envelopes())
	if diff := cmp.Diff(slices.Delete(tx.envelopes(), 1, 2), got); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
}

func TestDecodingDoesNotAllocate(t *testing.T) {
	tx := adHocUnicast()
	tx.control, tx.qos, tx.packets = 3, [2]byte{0x80, 1}, slices.Repeat(tx.packets, 3)
	capture := tx.capture()
	var packets int
	allocations := testing.AllocsPerRun(100, func() {
		packets = 0
		f, _ := dot11.Decode(capture)
		for range f.Envelopes() {
			packets++
		}
	})
	if packets != 3 || allocations != 0 {
		t.Errorf("got %d packets with %v allocations, want 3 with none", packets, allocations)
	}
}

func FuzzDecode(f *testing.F) {
	r := rand.New(rand.NewPCG(3, 3))
	for range 32 {
		f.Add(randomTransmission(r).capture())
	}
	filter := newProbe(f)
	f.Fuzz(func(t *testing.T, capture []byte) { filter.checkAgainstDecoder(t, capture) })
}
