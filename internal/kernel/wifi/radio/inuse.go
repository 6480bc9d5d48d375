package radio

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/wifi"
)

// CheckUnused returns an *Obstacle if taking the radio might cut someone off.
func (r *Reader) CheckUnused(s State) error {
	use, err := r.use(s)
	if err != nil || use == "" {
		return err
	}
	return &Obstacle{
		s.Name + " " + use + ", so meshd leaves it alone",
		"to take it anyway, set wifi.take_in_use = true; or free it, and reload or restart meshd",
	}
}

func (r *Reader) use(s State) (string, error) {
	if s.Link.Up && (s.Mode == wifi.ModeAP || s.Mode == wifi.ModeMonitor) {
		return "is at work in " + string(s.Mode) + " mode", nil
	}
	carriers := []int{s.Index}
	if s.Link.Master != 0 {
		carriers = append(carriers, s.Link.Master)
	}
	sessions := sshAddresses()
	for _, index := range carriers {
		addresses, err := r.links.Addresses(index)
		if err != nil {
			return "", err
		}
		if slices.ContainsFunc(addresses, func(p netip.Prefix) bool { return slices.Contains(sessions, p.Addr()) }) {
			return "carries an SSH session", nil
		}
	}
	for _, family := range []rtnl.Family{rtnl.IPv4, rtnl.IPv6} {
		route, ok, err := r.links.DefaultRoute(family)
		if err != nil {
			return "", err
		}
		if ok && slices.Contains(carriers, route.Ifindex) {
			return "carries the default route", nil
		}
	}
	return "", nil
}

// sshAddresses returns this host's address in each SSH session, to it or from it.
func sshAddresses() (addresses []netip.Addr) {
	configs, _ := filepath.Glob("/etc/ssh/sshd_config.d/*.conf")
	ports := sshPorts(readAll(append(configs, "/etc/ssh/sshd_config")...))
	return establishedOn(ports, readAll("/proc/thread-self/net/tcp", "/proc/thread-self/net/tcp6"))
}

// readAll joins the files that can be read. A host need have neither an sshd nor IPv6.
func readAll(paths ...string) string {
	var all strings.Builder
	for _, path := range paths {
		text, _ := os.ReadFile(path)
		all.Write(text)
		all.WriteByte('\n')
	}
	return all.String()
}

// sshPorts returns SSH's usual port, and those that sshd's config names.
func sshPorts(config string) []uint16 {
	ports := []uint16{22}
	for line := range strings.Lines(config) {
		if words := strings.Fields(strings.ReplaceAll(line, "=", " ")); len(words) >= 2 && strings.EqualFold(words[0], "Port") {
			if port, err := strconv.ParseUint(words[1], 10, 16); err == nil {
				ports = append(ports, uint16(port))
			}
		}
	}
	return ports
}

// establishedOn returns the local address of each connection in /proc/net/tcp that has one of the ports at either end.
func establishedOn(ports []uint16, table string) (addresses []netip.Addr) {
	const established = "01"
	for line := range strings.Lines(table) {
		columns := strings.Fields(line)
		if len(columns) < 4 || columns[3] != established {
			continue
		}
		local, remote := parseEndpoint(columns[1]), parseEndpoint(columns[2])
		if slices.Contains(ports, local.Port()) || slices.Contains(ports, remote.Port()) {
			addresses = append(addresses, local.Addr())
		}
	}
	return addresses
}

// parseEndpoint reads "0100007F:0016". The kernel prints an address as 32-bit numbers in the machine's byte order.
func parseEndpoint(text string) netip.AddrPort {
	digits, portDigits, _ := strings.Cut(text, ":")
	raw, _ := hex.DecodeString(digits)
	for word := range slices.Chunk(raw[:len(raw)&^3], 4) {
		binary.NativeEndian.PutUint32(word, binary.BigEndian.Uint32(word))
	}
	addr, _ := netip.AddrFromSlice(raw)
	port, _ := strconv.ParseUint(portDigits, 16, 16)
	return netip.AddrPortFrom(addr.Unmap(), uint16(port))
}
