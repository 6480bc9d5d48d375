package radio

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"meshd/internal/kernel/wifi"
)

func TestAnSSHSessionIsFoundOnThePortThatSSHDUses(t *testing.T) {
	const table = `  sl  local_address rem_address   st
   0: 01010101:0016 00000000:0000 0A
   1: 02020202:08AE 09090909:C000 01
   2: 03030303:0050 09090909:C000 01
   3: 04040404:C000 09090909:0016 01
`
	got := establishedOn(sshPorts("#Port 80\n  port 2222\n"), table)
	if want := []netip.Addr{netip.MustParseAddr("2.2.2.2"), netip.MustParseAddr("4.4.4.4")}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestARadioThatLacksTheModeIsToldOfTheOther(t *testing.T) {
	pi := wifi.Abilities{Modes: []wifi.Mode{wifi.ModeManaged, wifi.ModeAdHoc}}
	if err := CheckMode("wlan0", pi, wifi.ModeMesh); err == nil || !strings.Contains(err.Error(), `set wifi.mode = "ad-hoc"`) {
		t.Errorf("got %v", err)
	}
}

func TestADamagedJournalIsReportedAndHoldsNoRadio(t *testing.T) {
	path := filepath.Join(t.TempDir(), "radios")
	for _, text := range []string{"", `{"radios": [null]}`, `{"radios": [{"name": "wlan0"}], "country": 7}`} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if j := openJournal(path); j.loadErr == nil || len(j.Loans) > 0 {
			t.Errorf("%q gives %+v", text, j)
		}
	}
}
