package firewall

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
)

// From linux/netfilter_ipv4/ip_tables.h and linux/netfilter/x_tables.h.
const (
	soGetInfo, soGetEntries = 64, 65

	infoLen         = 84
	infoUnderflow   = 56 // one offset for each hook, to the rule that holds its policy
	infoSize        = 80
	tableNameLen    = 32
	targetHeaderLen = 32

	verdictDrop, verdictAccept = -1, -2
	invertIn, invertOut        = 1, 2
)

// legacyLayout locates the fields of struct ipt_entry or struct ip6t_entry.
type legacyLayout struct {
	family       rtnl.Family
	level        int
	list, module string
	interfaces   int // the names of the input and output interfaces, then their masks
	inversions   int
	offsets      int // of the target, then of the next entry
	size         int
}

var legacyLayouts = []legacyLayout{
	{rtnl.IPv4, unix.SOL_IP, "ip_tables_names", "iptable_filter", 16, 83, 88, 112},
	{rtnl.IPv6, unix.SOL_IPV6, "ip6_tables_names", "ip6table_filter", 64, 132, 140, 168},
}

// legacyDrops examines the filter tables of legacy iptables, where they can be
// read. An accepting rule counts in whichever chain it stands.
func legacyDrops(ports []rtnl.Link) []Drop {
	var drops []Drop
	for _, layout := range legacyLayouts {
		if !layout.inUse() {
			continue
		}
		info, entries, err := layout.read()
		if err != nil {
			continue
		}
		policy := binary.NativeEndian.Uint32(info[infoUnderflow+4*unix.NF_INET_FORWARD:])
		if int(policy) >= len(entries) || layout.verdict(entries[policy:]) != verdictDrop {
			continue
		}
		for _, port := range ports {
			if !layout.accepts(entries, port.Name) {
				drops = append(drops, Drop{
					Family: layout.family, Table: "filter", Chain: "FORWARD", Port: port.Name,
					Fix: iptablesFix(layout.family, "-legacy", port.Name),
				})
			}
		}
	}
	return drops
}

// LegacyInUse reports whether legacy iptables has a filter table. Nothing announces a change to that.
func LegacyInUse() bool { return slices.ContainsFunc(legacyLayouts, legacyLayout.inUse) }

// inUse keeps read from loading the module and creating the table, as asking for it would.
func (l legacyLayout) inUse() bool {
	names, err := os.ReadFile("/proc/thread-self/net/" + l.list)
	if errors.Is(err, fs.ErrPermission) { // only root may read the list
		_, err := os.Stat("/sys/module/" + l.module)
		return err == nil
	}
	return slices.Contains(strings.Fields(string(names)), "filter")
}

func (l legacyLayout) read() (info, entries []byte, err error) {
	fd, err := unix.Socket(int(l.family), unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return nil, nil, err
	}
	defer unix.Close(fd)
	query := func(option int, buffer []byte) error {
		copy(buffer, "filter")
		size := uint32(len(buffer))
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(l.level), uintptr(option),
			uintptr(unsafe.Pointer(&buffer[0])), uintptr(unsafe.Pointer(&size)), 0)
		if errno != 0 {
			return errno
		}
		return nil
	}
	info = make([]byte, infoLen)
	if err := query(soGetInfo, info); err != nil {
		return nil, nil, err
	}
	// The entries follow a name and a size, aligned for their 64-bit counters.
	start := tableNameLen + 8
	if runtime.GOARCH == "386" {
		start = tableNameLen + 4
	}
	reply := make([]byte, start+int(binary.NativeEndian.Uint32(info[infoSize:])))
	copy(reply[tableNameLen:], info[infoSize:])
	return info, reply[start:], query(soGetEntries, reply)
}

// verdict returns an entry's standard verdict, or 0 if it has another target.
func (l legacyLayout) verdict(entry []byte) int32 {
	if len(entry) < l.size {
		return 0
	}
	at := int(binary.NativeEndian.Uint16(entry[l.offsets:]))
	const targetName = 2 // empty for the standard target
	if at+targetHeaderLen+4 > len(entry) || entry[at+targetName] != 0 {
		return 0
	}
	return int32(binary.NativeEndian.Uint32(entry[at+targetHeaderLen:]))
}

func (l legacyLayout) accepts(entries []byte, port string) bool {
	for len(entries) >= l.size {
		if l.verdict(entries) == verdictAccept {
			names, inverted := entries[l.interfaces:], entries[l.inversions]
			matchesIn := inverted&invertIn == 0 && matchesName(names, port)
			matchesOut := inverted&invertOut == 0 && matchesName(names[unix.IFNAMSIZ:], port)
			if matchesIn || matchesOut {
				return true
			}
		}
		next := int(binary.NativeEndian.Uint16(entries[l.offsets+2:]))
		entries = entries[min(max(next, l.size), len(entries)):]
	}
	return false
}

// matchesName compares port with the name at the start of field, under the
// mask two names further on. An empty mask names no interface.
func matchesName(field []byte, port string) bool {
	mask := field[2*unix.IFNAMSIZ:]
	for i, b := range paddedName(port) {
		if (b^field[i])&mask[i] != 0 {
			return false
		}
	}
	return mask[0] != 0
}
