// Package config reads meshd's settings from a TOML file and the command line,
// and yields either valid values or every mistake, each with its place.
//
// To add a key, declare it in its section's file, and describe it in
// configs/meshd.toml and docs/configuration.md. Tests keep the three in step.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/netip"
	"os"
	"slices"

	"meshd/internal/kernel/selection"
	"meshd/internal/proto"
)

// DefaultFile is read, if it exists, when no other is named.
const DefaultFile = "/etc/meshd/meshd.toml"

// Config is everything that an operator can set.
type Config struct {
	Interfaces   []string // names, or patterns for path.Match
	UDP          UDP
	Monitor      bool // overhear on Wi-Fi, through a monitor interface
	WiFi         WiFi
	Speeds       selection.Speeds
	Metrics      string // the address to listen on; empty for none
	LogLevel     slog.Level
	MeshKeyFile  string       // as it can be opened from the working directory
	UplinkCheck  []netip.Addr // pinged in place of the default route's next hop
	ResolvConf   string       // lists the servers to which DNS queries are forwarded; empty for none
	PowerControl bool         // send to each neighbour with the least power that reaches it
	ServeBank    bool
	LowBattery   int // the percentage under which a discharging node asks to be gone round; 0 for never
	Node         proto.Settings
}

// Default returns what an empty file gives.
func Default() Config {
	return Config{Monitor: true, WiFi: defaultWiFi, Metrics: defaultMetrics, LogLevel: slog.LevelInfo, ResolvConf: DefaultResolvConf, Node: proto.DefaultSettings()}
}

// HasLinks reports whether the settings give the node any way to reach another.
func (c Config) HasLinks() bool { return len(c.Interfaces) > 0 || c.UDP.Used() }

var configSchema = schema[Config]{
	keys: slices.Concat(
		daemonKeys, udpKeys, wifiKeys, meshKeyKeys, addressKeys, uplinkKeys, dnsKeys, routingKeys, trustKeys, strategyKeys, cooperationKeys, speedKeys, classKeys,
	),
	checks: append([]check[Config]{readMeshKey}, crossChecks...),
}

// crossChecks are the checks that open no file.
var crossChecks = []check[Config]{checkAddresses, checkAnnounce, checkUplink, checkUDP, checkTrust, completeClasses, checkDefaultClass, checkClasses}

// Source says where settings come from. Each field overrides those before it.
type Source struct {
	File       string   // empty for none
	Optional   bool     // a missing file is fine
	Set        []string // --set KEY=VALUE; the later wins
	Addresses  []string // --address; replaces the file's
	Interfaces []string // arguments; replace the file's
	Metrics    *string  // --metrics
	Join       *string  // --join
}

// Load reads the settings, and the mesh key that they name. Its error has one
// line for each mistake.
func Load(source Source) (Config, error) {
	var found mistakes
	var layers []*value
	if source.File != "" && (!source.Optional || exists(source.File)) {
		data, err := readFile(source.File)
		if err != nil {
			return Config{}, fmt.Errorf("cannot read the config: %w", err)
		}
		text, err := decodeText(source.File, data)
		if err != nil {
			return Config{}, err
		}
		layers = append(layers, parse(source.File, split(text), &found))
	}
	return resolve(append(layers, source.flags(&found)...), &found)
}

// exists is true of a dangling link too: to ignore one could open a closed mesh.
func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// resolve applies tables to the defaults, in order.
func resolve(layers []*value, found *mistakes) (Config, error) {
	c := Default()
	configSchema.read(&c, newScope("", nil, found), layers...)
	if err := found.err(); err != nil {
		return Config{}, err
	}
	return c, nil
}

// NeedsRestart returns the keys that differ and cannot change while meshd runs.
func NeedsRestart(running, wanted Config) []string {
	var names []string
	for _, k := range configSchema.keys {
		if k.needsRestart != nil && k.needsRestart(&running, &wanted) {
			names = append(names, k.name)
		}
	}
	return names
}

// Changed returns the keys that differ and that a reload applies.
func Changed(running, wanted Config) []string {
	var names []string
	for _, k := range configSchema.keys {
		if k.needsRestart == nil && k.differs(&running, &wanted) {
			names = append(names, k.name)
		}
	}
	return names
}
