package config

import (
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"path"
	"strconv"
	"strings"

	"meshd/internal/wire"
)

const (
	defaultMetrics = "127.0.0.1:9477"

	maxInterfaces    = 64
	maxInterfaceName = 15 // IFNAMSIZ, less the terminator
)

var daemonKeys = []key[Config]{
	define("name", nodeName, func(c *Config) *wire.Name { return &c.Node.Name }),
	define("interfaces", listOf(interfaceName, maxInterfaces), func(c *Config) *[]string { return &c.Interfaces }),
	define("monitor", boolean, func(c *Config) *bool { return &c.Monitor }),
	defineFixed("metrics", listenAddress, func(c *Config) *string { return &c.Metrics }),
	define("log_level", oneOf(logLevels), func(c *Config) *slog.Level { return &c.LogLevel }),
}

var logLevels = []option[slog.Level]{
	{"debug", slog.LevelDebug}, {"info", slog.LevelInfo}, {"warn", slog.LevelWarn}, {"error", slog.LevelError},
}

func nodeName(s *setting) wire.Name {
	text, isText := s.asText()
	name := wire.CleanName(text)
	if !isText {
		s.reject("it must be a name, in quotes")
	} else if string(name) != text {
		s.reject(fmt.Sprintf("it can have at most %d ASCII letters, digits, dots, hyphens and underscores, as in %q", wire.MaxName, name))
	}
	return name
}

func interfaceName(s *setting) string {
	name, _ := s.asText()
	if mistake := interfaceMistake(name); mistake != "" {
		s.reject(mistake)
	}
	return name
}

// interfaceMistake says what is wrong with an interface's name or pattern, if anything.
func interfaceMistake(name string) string {
	_, err := path.Match(name, "")
	hasBadCharacter := name != printable(name) || strings.ContainsAny(name, ` /:,"`+curlyQuotes)
	switch {
	case name == "" || err != nil || hasBadCharacter:
		return `it must be one interface's name, such as "wlan0", or a pattern, such as "wlan*"`
	case len(name) > maxInterfaceName && !strings.ContainsAny(name, "*?["):
		return fmt.Sprintf("an interface's name has at most %d characters", maxInterfaceName)
	}
	return ""
}

// listenAddress allows no host name that needs DNS, which may be beyond the mesh.
func listenAddress(s *setting) string {
	text, isText := s.asText()
	if isText && (text == "" || fold(text) == "off") {
		return ""
	}
	host, port, err := net.SplitHostPort(text)
	if fold(host) == "localhost" {
		host = "localhost"
	} else if err == nil && host != "" {
		_, err = netip.ParseAddr(host)
	}
	if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil {
		s.reject(fmt.Sprintf(`it must be an IP address and a port, such as %q or "[::1]:9477", or "off"`, defaultMetrics))
	}
	return net.JoinHostPort(host, port)
}
