// Package sysctl changes the network sysctls of the calling thread's namespace,
// and can put them back even after the process was killed.
package sysctl

import (
	"errors"
	"fmt"
	"os"
	"path"
	"strconv"
	"strings"
)

const root = "/proc/sys/net/"

// Name is the path of an integer sysctl below /proc/sys/net.
type Name string

// IPv4Forward is the switch for IPv4 forwarding on every interface at once.
const IPv4Forward Name = "ipv4/ip_forward"

// IPv4 names an IPv4 setting of an interface, or of "all" or "default".
func IPv4(iface, key string) Name { return Name("ipv4/conf/" + iface + "/" + key) }

// IPv6 names an IPv6 setting of an interface, or of "all" or "default".
func IPv6(iface, key string) Name { return Name("ipv6/conf/" + iface + "/" + key) }

// String spells the name as sysctl(8) does, with a slash for a dot in an interface's name.
func (n Name) String() string {
	return "net." + strings.NewReplacer("/", ".", ".", "/").Replace(string(n))
}

// Interface returns the interface that n belongs to, "all", "default" or "".
func (n Name) Interface() string {
	if parts := strings.Split(string(n), "/"); len(parts) == 4 {
		return parts[2]
	}
	return ""
}

// Everywhere returns the same setting for "default" and for each interface.
func (n Name) Everywhere() []Name {
	conf, key := path.Dir(path.Dir(string(n))), path.Base(string(n))
	entries, _ := os.ReadDir(root + conf) // a family that is missing has no settings
	var names []Name
	for _, entry := range entries {
		if entry.Name() != "all" {
			names = append(names, Name(path.Join(conf, entry.Name(), key)))
		}
	}
	return names
}

// Read returns a sysctl's value. One that does not exist is fs.ErrNotExist.
func Read(name Name) (int, error) {
	text, err := os.ReadFile(root + string(name))
	if err != nil {
		return 0, err
	}
	value, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return 0, fmt.Errorf("read %v: %w", name, err)
	}
	return value, nil
}

// Write sets a sysctl without keeping a record. The daemon uses a Journal.
func Write(name Name, value int) error {
	file, err := os.OpenFile(root+string(name), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteString(strconv.Itoa(value))
	return errors.Join(err, file.Close())
}

// disturbed returns the sysctls that the kernel may change, or that new
// interfaces inherit, when name is written.
func disturbed(name Name) []Name {
	switch {
	case name == IPv4Forward:
		return append(IPv4("all", "forwarding").Everywhere(), IPv4("all", "accept_redirects"))
	case name == IPv6("all", "forwarding"):
		return append(name.Everywhere(), IPv6("all", "force_forwarding").Everywhere()...)
	case name.Interface() == "default":
		return name.Everywhere()
	default:
		return nil
	}
}
