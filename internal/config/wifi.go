package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"meshd/internal/kernel/wifi"
)

// WiFi says which network meshd puts the radios among its interfaces on.
type WiFi struct {
	Network   wifi.Network // without a name, meshd leaves the radios as they are
	Country   wifi.Country // empty for the host's
	TakeInUse bool
}

// Joins reports whether meshd sets the radios up.
func (w WiFi) Joins() bool { return w.Network.Name != "" }

var defaultWiFi = WiFi{Network: wifi.Network{Mode: wifi.ModeAdHoc, Channel: 1}}

var wifiKeys = []key[Config]{
	defineFixed("wifi.join", networkName, func(c *Config) *string { return &c.WiFi.Network.Name }),
	defineFixed("wifi.mode", wifiMode, func(c *Config) *wifi.Mode { return &c.WiFi.Network.Mode }),
	defineFixed("wifi.channel", channel, func(c *Config) *wifi.Channel { return &c.WiFi.Network.Channel }),
	defineFixed("wifi.country", orNone(country), func(c *Config) *wifi.Country { return &c.WiFi.Country }),
	define("wifi.take_in_use", boolean, func(c *Config) *bool { return &c.WiFi.TakeInUse }),
}

// networkName allows only ASCII. Radios compare names byte by byte, and
// two nodes' editors may encode a letter with an accent in different ways.
func networkName(s *setting) string {
	name, isText := s.asText()
	name = strings.ReplaceAll(name, "\u00a0", " ")
	switch {
	case !isText:
		s.reject(`it must be a network's name, in quotes, such as "village", or "" for none`)
	case strings.ContainsFunc(name, func(r rune) bool { return r < ' ' || r > '~' }):
		s.reject("it can have only ASCII letters, digits, spaces and punctuation")
	case len(name) > wifi.MaxName:
		s.reject(fmt.Sprintf("a network's name has at most %d characters", wifi.MaxName))
	}
	return name
}

// modeSynonyms are the words of iw and of other guides.
var modeSynonyms = map[string]wifi.Mode{"ibss": wifi.ModeAdHoc, "mesh": wifi.ModeMesh, "mp": wifi.ModeMesh, "mesh point": wifi.ModeMesh}

func wifiMode(s *setting) wifi.Mode {
	text, _ := s.asText()
	if meant, ok := modeSynonyms[fold(text)]; ok {
		s.reject(fmt.Sprintf("it must be %q or %q; did you mean %q?", wifi.ModeAdHoc, wifi.ModeMesh, meant))
		return meant
	}
	return oneOf(words(wifi.ModeAdHoc, wifi.ModeMesh))(s)
}

// channels leaves out those on which a radio must watch for radar, which neither mode does by itself.
var channels = []wifi.Channel{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 36, 40, 44, 48, 149, 153, 157, 161, 165}

func channel(s *setting) wifi.Channel {
	n, err := strconv.ParseInt(s.text, 0, 32)
	if s.kind == kindInteger && err == nil && slices.Contains(channels, wifi.Channel(n)) {
		return wifi.Channel(n)
	}
	reason := "it must be 1 to 13, or at 5 GHz one of 36, 40, 44, 48, 149, 153, 157, 161 and 165" + withoutQuotes(s)
	if meant := wifi.MHz(n).Channel(); slices.Contains(channels, meant) {
		reason += fmt.Sprintf("; %d MHz is channel %d", n, meant)
	}
	s.reject(reason)
	return 0
}

func country(s *setting) wifi.Country {
	text, _ := s.asText()
	code := wifi.Country(strings.ToUpper(text))
	switch {
	case code == "UK":
		s.reject(`the United Kingdom's code is "GB"`)
	case !code.IsCode():
		s.reject(`it must be a country's two-letter code, such as "GB" or "US", or "" to keep the host's`)
	}
	return code
}
