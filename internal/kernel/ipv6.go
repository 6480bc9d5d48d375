package kernel

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/sysctl"
)

const ipv4Only = "the mesh carries IPv4 only"

// NoIPv6 is why meshd cannot carry IPv6 on a host.
type NoIPv6 struct{ Cause, Fix string }

func (n NoIPv6) Error() string { return fmt.Sprintf("%s, so %s; %s", n.Cause, ipv4Only, n.Fix) }

// CheckIPv6 returns a NoIPv6 if the host lacks what meshd needs to carry IPv6. It changes nothing.
func CheckIPv6(conn *rtnl.Conn) error {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return NoIPv6{"this kernel has no IPv6", "to carry IPv6, boot without ipv6.disable=1"}
	}
	_ = unix.Close(fd)
	if _, err := conn.Policy(rtnl.IPv6); errors.Is(err, rtnl.ErrNoRules) {
		return NoIPv6{"this kernel has no IPv6 policy routing", "to carry IPv6, use a kernel with CONFIG_IPV6_MULTIPLE_TABLES"}
	}
	all := sysctl.IPv6("all", "disable_ipv6")
	if disabled, _ := sysctl.Read(all); disabled != 0 {
		return NoIPv6{"IPv6 is off", fmt.Sprintf("sysctl -w %v=0, and restart meshd", all)}
	}
	return nil
}
