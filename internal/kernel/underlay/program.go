package underlay

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
)

const (
	dnsPort   = 53
	tcpListen = "0A" // a state in /proc/net/tcp
)

// program is whatever holds a tap or a TUN open. The kernel does not say where
// the device's packets go next, so all of the program's sockets count.
type program struct {
	descriptors []descriptor // of the device
	flows       []Flow
}

// descriptor is a path of the form /proc/PID/fd/N.
type descriptor string

func (d descriptor) table() string { return filepath.Dir(string(d)) }

// holds reports whether d is attached to a device of that name, in any network namespace.
func (d descriptor) holds(name string) bool {
	if target, _ := os.Readlink(string(d)); !strings.HasSuffix(target, "/tun") {
		return false
	}
	info, _ := os.ReadFile(d.table() + "info/" + filepath.Base(string(d)))
	return strings.Contains(string(info), "iff:\t"+name+"\n")
}

// descriptorsIn leaves out those of processes that have ended, or that this one may not inspect.
func descriptorsIn(tables string) (all []descriptor) {
	paths, _ := filepath.Glob(tables + "/*")
	for _, path := range paths {
		all = append(all, descriptor(path))
	}
	return all
}

// inspect returns p brought up to date. A program with no socket is taken to be
// reconnecting or restarting, so it keeps the flows that it had.
func (p program) inspect(link rtnl.Link) (program, error) {
	stale := func(d descriptor) bool { return !d.holds(link.Name) }
	if !link.Carrier {
		p.descriptors = nil
	} else if len(p.descriptors) == 0 || slices.ContainsFunc(p.descriptors, stale) {
		p.descriptors = slices.DeleteFunc(descriptorsIn("/proc/[0-9]*/fd"), stale)
	}
	inodes := map[string]bool{}
	for _, holder := range p.descriptors {
		for _, d := range descriptorsIn(holder.table()) {
			target, _ := os.Readlink(string(d))
			if inode, ok := strings.CutPrefix(target, "socket:["); ok {
				inodes[strings.TrimSuffix(inode, "]")] = true
			}
		}
	}
	flows, err := socketFlows(inodes)
	if len(flows) > 0 {
		p.flows = flows
	}
	return p, err
}

// socketFlows describes those of the sockets that are UDP or TCP, and in this network namespace.
func socketFlows(inodes map[string]bool) (flows []Flow, err error) {
	if len(inodes) == 0 {
		return nil, nil
	}
	const local, remote, state, inode = 1, 2, 3, 9 // columns
	for file, protocol := range map[string]uint8{"udp": unix.IPPROTO_UDP, "udp6": unix.IPPROTO_UDP, "tcp": unix.IPPROTO_TCP, "tcp6": unix.IPPROTO_TCP} {
		text, err := os.ReadFile("/proc/thread-self/net/" + file)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		for line := range strings.Lines(string(text)) {
			row := strings.Fields(line)
			if len(row) <= inode || !inodes[row[inode]] {
				continue
			}
			near, far := parseEndpoint(row[local]), parseEndpoint(row[remote])
			servesAnyone := far.Port() == 0 && (protocol == unix.IPPROTO_UDP || row[state] == tcpListen)
			switch {
			case far.Port() == dnsPort: // the program is looking up its server, with the resolver that all others need
			case far.Addr().IsGlobalUnicast():
				flows = append(flows, Flow{Remote: far.Addr(), Protocol: protocol, RemotePort: far.Port()})
			case servesAnyone && !near.Addr().IsLoopback():
				flows = append(flows, Flow{Protocol: protocol, LocalPort: near.Port()})
			}
		}
	}
	return flows, nil
}

// parseEndpoint reads the form 0100007F:0035, in which each 32 bits of the address are in the machine's order.
func parseEndpoint(text string) netip.AddrPort {
	address, portText, _ := strings.Cut(text, ":")
	words, _ := hex.DecodeString(address)
	var octets []byte
	for ; len(words) >= 4; words = words[4:] {
		octets = binary.NativeEndian.AppendUint32(octets, binary.BigEndian.Uint32(words))
	}
	addr, _ := netip.AddrFromSlice(octets)
	port, _ := strconv.ParseUint(portText, 16, 16)
	return netip.AddrPortFrom(addr.Unmap(), uint16(port))
}
