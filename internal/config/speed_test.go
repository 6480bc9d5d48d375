package config

import (
	"strings"
	"testing"

	"meshd/internal/wire"
)

func TestEachInterfaceGetsItsSpeed(t *testing.T) {
	enter(t)
	source := file(t, `[speed]
eth0 = 50
"eth*" = 1_000
"eth[12]" = 100
eth2 = 0
eth0.7 = 2.5
"eth0.8" = 0.064
enP2p1s0 = 300
wlan0 = 20
`)
	source.Set = []string{"speed.wlan0=5", "speed.bond0.9=7", `speed."ww*"=3`}
	speeds := load(t, source).Speeds
	for name, want := range map[string]float64{
		"eth0": 50, "eth1": 100, "eth2": 0, "eth3": 1000, "eth0.7": 2.5, "eth0.8": 0.064,
		"enP2p1s0": 300, "wlan0": 5, "bond0.9": 7, "wwan0": 3, "wlan1": 0,
	} {
		if got := speeds.For(name); got != wire.SpeedOf(1e6*want) {
			t.Errorf("%s has %g bit/s, want %g Mbit/s", name, got.BitsPerSecond(), want)
		}
	}
}

func TestSpeedMistakesSayWhatIsAllowed(t *testing.T) {
	enter(t)
	for text, want := range map[string]string{
		"speed = 50":                          "as in speed.eth0 = 50",
		"speed.eth0 = 50000000":               "speed.eth0 is 50000000; it is in Mbit/s, and must be between 0.01 and 20000",
		"speed.eth0 = -1":                     "must be between",
		"speed.eth0 = nan":                    "must be between",
		`speed.eth0 = "50"`:                   "with no unit or quotes",
		"speed.eth0 = 50M":                    "with no unit or quotes",
		"speed.eth0 = 5,5":                    "written like 5.5",
		"[speed.eth0]":                        "a number of Mbit/s",
		`speed."eth[" = 5`:                    `the key speed."eth[" names no interface`,
		"speed.abcdefghijklmnop = 5":          "at most 15 characters",
		"[speed]\neth* = 5":                   `a pattern needs quotes, as in "wlan*"`,
		"[speed]\neth0.7 = 5\n'eth0.7' = 6":   `:3: speed."eth0.7" was set on line 2`,
		"[speed]\neth0 = 5\nrouting.paths= 2": "so move routing.paths above it",
	} {
		if _, err := Load(file(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
	if _, err := Load(Source{Set: []string{"speed.eth*=5"}}); err == nil || !strings.Contains(err.Error(), `'speed."wlan*"=20'`) {
		t.Errorf("a pattern without quotes in a flag gives %v", err)
	}
}
