package lab

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// MetricsAddress is where a daemon serves HTTP inside its node, by default.
const MetricsAddress = "127.0.0.1:9477"

// Metric scrapes the node's daemon, and returns the value of a series, which is
// named as the page has it: `meshd_routes{class="default"}`.
func (n *Node) Metric(ctx context.Context, series string) (float64, error) {
	page, err := n.Get(ctx, "http://"+MetricsAddress+"/metrics")
	if err != nil {
		return 0, err
	}
	for line := range strings.Lines(string(page)) {
		if value, ok := strings.CutPrefix(line, series+" "); ok {
			return strconv.ParseFloat(strings.TrimSpace(value), 64)
		}
	}
	return 0, fmt.Errorf("%s has no metric %s", n.Name, series)
}

// Footprint lists the host's interfaces, its rules, and the routes in any table
// that the kernel did not add by itself.
func (h *Host) Footprint() (lines []string, err error) {
	err = h.Do(func() error {
		links, linkErr := netlink.LinkList()
		for _, link := range links {
			lines = append(lines, "interface "+link.Attrs().Name)
		}
		rules, ruleErr := netlink.RuleList(netlink.FAMILY_ALL)
		for _, rule := range rules {
			lines = append(lines, rule.String())
		}
		routes, routeErr := netlink.RouteListFiltered(netlink.FAMILY_ALL, &netlink.Route{Table: unix.RT_TABLE_UNSPEC}, netlink.RT_FILTER_TABLE)
		for _, route := range routes {
			if route.Protocol != unix.RTPROT_KERNEL {
				lines = append(lines, fmt.Sprintf("route to %v in table %d", route.Dst, route.Table))
			}
		}
		return errors.Join(linkErr, ruleErr, routeErr)
	})
	return lines, h.failed("list interfaces, rules and routes", err)
}
