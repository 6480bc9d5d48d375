package state

import (
	"errors"
	"math"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"meshd/internal/atomicfile"
	"meshd/internal/proto"
	"meshd/internal/proto/directory"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

const goldenState = "testdata/v1/state.json"

func golden() proto.Saved {
	return proto.Saved{Seq: 30000000000000001, Choice: 2, Settled: true, Trust: []trust.Saved{
		{
			ID: wire.NodeID{1, 2, 3, 4, 5, 6, 7, 8, 9, 10}, MAC: wire.MAC{2, 0, 0, 0, 0, 1},
			Control: trust.Tally{Forwarded: 12, Dropped: 1}, Data: trust.Tally{Forwarded: 3, Dropped: 40},
			Trust: 0.155, HoldDown: 90500 * time.Millisecond, Strikes: 3, Probation: 14 * time.Minute,
		},
		{ID: wire.NodeID{0xff}, Data: trust.Tally{Forwarded: 900}, Trust: 1},
	}}
}

// goldenWithNames has the field that the first release lacks.
func goldenWithNames() proto.Saved {
	saved := golden()
	saved.Names = []directory.HeldName{{Label: "barn", ID: wire.NodeID{2}}, {Label: "mill", ID: wire.NodeID{1}}}
	return saved
}

func TestNamesAreSaved(t *testing.T) {
	d := holding(t, stateFile, content(t, goldenState))
	must(t, d.Save(goldenWithNames()))
	loads(t, d, goldenWithNames(), nil)
}

// loads checks both of Load's results.
func loads(t *testing.T, d *Dir, want proto.Saved, wantErr error) {
	t.Helper()
	if got, err := d.Load(); !errors.Is(err, wantErr) || !reflect.DeepEqual(got, want) {
		t.Errorf("Load = %+v, %v; want %+v, %v", got, err, want, wantErr)
	}
}

func TestStateVersion1(t *testing.T) {
	text := content(t, goldenState)
	loads(t, holding(t, stateFile, text), golden(), nil)
	loads(t, holding(t, stateFile, strings.Replace(text, "{", `{"added_later": [1],`, 1)), golden(), nil)

	d := open(t, t.TempDir())
	loads(t, d, proto.Saved{}, nil)
	must(t, d.Save(golden()))
	if got := content(t, d.Path(stateFile)); got != text {
		t.Errorf("the state is written as\n%swant\n%s", got, text)
	}
}

// A field added to the core must get a place in the file, and so in golden.
func TestGoldenStateSetsEveryField(t *testing.T) {
	for _, v := range []reflect.Value{reflect.ValueOf(goldenWithNames()), reflect.ValueOf(golden().Trust[0])} {
		for field, value := range v.Fields() {
			if value.IsZero() {
				t.Errorf("%s.%s is not saved", v.Type(), field.Name)
			}
		}
	}
}

func TestSaveWritesOnlyChanges(t *testing.T) {
	d := holding(t, stateFile, content(t, goldenState))
	before := stat(t, d.Path(stateFile))
	must(t, d.Save(golden()))
	if after := stat(t, d.Path(stateFile)); !os.SameFile(before, after) || !before.ModTime().Equal(after.ModTime()) {
		t.Error("the same state was written again")
	}
	must(t, d.Save(proto.Saved{Seq: 7}))
	if os.SameFile(before, stat(t, d.Path(stateFile))) {
		t.Error("the file was not replaced as a whole")
	}
	loads(t, d, proto.Saved{Seq: 7}, nil)
}

func TestSaveAfterACrashMidway(t *testing.T) {
	d := holding(t, stateFile+atomicfile.TempSuffix, `{"vers`)
	loads(t, d, proto.Saved{}, nil)
	must(t, d.Save(golden()))
	loads(t, d, golden(), nil)
	holdsOnly(t, d, stateFile)
}

func TestSaveWritesNothingThatLoadWouldRefuse(t *testing.T) {
	d := open(t, t.TempDir())
	saved := golden()
	saved.Trust[1].Trust = trust.Trust(math.Nextafter(1, 2))
	must(t, d.Save(saved))
	saved.Trust[1].ID = saved.Trust[0].ID
	if err := d.Save(saved); err == nil {
		t.Error("two records of one node were saved")
	}
	loads(t, d, golden(), nil)
}

func TestDamagedStateIsSetAside(t *testing.T) {
	good := content(t, goldenState)
	texts := []string{"", "null", "[]", good[:len(good)/2], good + "x", strings.Repeat("\x00", 4096)}
	for from, to := range map[string]string{
		`"version": 1`: `"version": 0`, `"30000000000000001"`: `"18446744073709551615"`, `"address_choice": 2`: `"address_choice": -2`,
		"0.155": "1.55", `"dropped": 40`: `"dropped": -40`, "900": "2000000000", `"strikes": 3`: `"strikes": -3`,
		"1m30.5s": "-1s", "14m0s": "9000h", "02:00:00:00:00:01": "02:00",
		"ff000000000000000000": "0102030405060708090a", "0102030405060708090a": "00000000000000000000",
	} {
		texts = append(texts, strings.Replace(good, from, to, 1))
	}
	for _, text := range texts {
		d := holding(t, stateFile, text)
		loads(t, d, proto.Saved{}, ErrDamaged)
		holdsOnly(t, d, stateFile+asideSuffix)
		must(t, d.Save(golden()))
		loads(t, d, golden(), nil)
		if got := content(t, d.Path(stateFile+asideSuffix)); got != text {
			t.Errorf("%q was set aside as %q", text, got)
		}
	}
}

func TestStateThatIsNoSmallFileIsSetAside(t *testing.T) {
	huge, folder := holding(t, stateFile, ""), open(t, t.TempDir())
	must(t, os.Truncate(huge.Path(stateFile), maxFileSize+1))
	must(t, os.Mkdir(folder.Path(stateFile), 0o700))
	for _, d := range []*Dir{huge, folder} {
		loads(t, d, proto.Saved{}, ErrDamaged)
		holdsOnly(t, d, stateFile+asideSuffix)
	}
}

func TestNewerStateIsLeftAlone(t *testing.T) {
	const text = `{"version": 2, "seq": {"epoch": 1}, "trust": "elsewhere"}`
	d := holding(t, stateFile, text)
	if err := d.Save(golden()); !errors.Is(err, ErrNewer) {
		t.Errorf("Save gives %v", err)
	}
	loads(t, d, proto.Saved{}, ErrNewer)
	holdsOnly(t, d, stateFile)
	if got := content(t, d.Path(stateFile)); got != text {
		t.Errorf("the file became %q", got)
	}
}

// FuzzState checks that whatever loads can be saved again, and gives the core trust between 0 and 1.
func FuzzState(f *testing.F) {
	f.Add([]byte(content(f, goldenState)))
	f.Fuzz(func(t *testing.T, data []byte) {
		saved, err := decodeState(data)
		if err != nil {
			return
		}
		written, err := encodeState(saved)
		must(t, err)
		if again, err := decodeState(written); err != nil || !reflect.DeepEqual(again, saved) {
			t.Fatalf("%+v comes back as %+v, %v", saved, again, err)
		}
		table, now := trust.NewTable(trust.DefaultSettings()), time.Unix(1e9, 0)
		table.Restore(now, saved.Trust)
		for _, s := range saved.Trust {
			if got := table.Standing(now, s.ID).Trust; math.IsNaN(float64(got)) || got < 0 || got.Percent() > 100 {
				t.Fatalf("%+v gives trust %v", s, got)
			}
		}
	})
}
