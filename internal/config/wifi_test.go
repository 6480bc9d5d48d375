package config

import (
	"slices"
	"strings"
	"testing"

	"meshd/internal/kernel/wifi"
)

func TestJoinOnTheCommandLineOverridesTheFile(t *testing.T) {
	enter(t)
	source := file(t, "[wifi]\njoin = \"town\"\nchannel = 6\n")
	running := load(t, source)
	for _, name := range []string{"2024", "true", "Two Words", ""} {
		source.Join = &name
		wanted := load(t, source)
		if want := (wifi.Network{Name: name, Mode: wifi.ModeAdHoc, Channel: 6}); wanted.WiFi.Network != want {
			t.Errorf("got %+v, want %+v", wanted.WiFi.Network, want)
		}
		if keys := NeedsRestart(running, wanted); !slices.Equal(keys, []string{"wifi.join"}) {
			t.Errorf("a restart is needed for %q", keys)
		}
	}
}

func TestWiFiMistakesSayWhatWasMeant(t *testing.T) {
	for setting, want := range map[string]string{
		"wifi.join=" + strings.Repeat("x", 33): "at most 32 characters",
		"wifi.join=café":                       "only ASCII",
		"wifi.mode=IBSS":                       `did you mean "ad-hoc"?`,
		"wifi.mode=adhoc":                      `did you mean "ad-hoc"?`,
		"wifi.mode=mesh":                       `did you mean "802.11s"?`,
		"wifi.channel=2437":                    "2437 MHz is channel 6",
		"wifi.channel=52":                      "it must be 1 to 13, or",
		`wifi.channel="6"`:                     "without quotes",
		"wifi.country=uk":                      `code is "GB"`,
		"wifi.country=Germany":                 "two-letter code",
	} {
		if _, err := Load(Source{Set: []string{setting}}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", setting, err, want)
		}
	}
}
