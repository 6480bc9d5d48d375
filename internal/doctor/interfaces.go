package doctor

import (
	"errors"
	"fmt"
	"slices"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/wifi"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

const joinNetwork = "join an ad-hoc or 802.11s network, as docs/wifi.md shows"

func (e *examination) checkInterfaces() {
	var seen []rtnl.Link
	for _, pattern := range e.config.Interfaces {
		links, err := e.conn.Links([]string{pattern})
		if err != nil {
			e.report.unchecked(Interface, err)
			continue
		}
		links = slices.DeleteFunc(links, func(l rtnl.Link) bool { return wifi.IsMonitorName(l.Name) })
		if len(links) == 0 {
			e.report.problem(Interface, "no interface that meshd can use matches "+pattern, `plug it in, or correct the name; "ip link" lists them`)
		}
		for _, link := range links {
			if !slices.Contains(seen, link) {
				seen = append(seen, link)
				e.checkLink(link)
			}
		}
	}
}

func (e *examination) checkLink(l rtnl.Link) {
	switch {
	case !l.Ethernet:
		e.report.problem(Interface, l.Name+" does not carry Ethernet frames", "use Ethernet, or Wi-Fi outside monitor mode")
		return
	case !l.Up:
		e.report.problem(Interface, l.Name+" is down", "ip link set "+l.Name+" up")
	case !l.Carrier:
		e.report.problem(Interface, l.Name+" has no carrier", "plug it in, or "+joinNetwork)
	default:
		e.report.ok(Interface, l.Name+" is up")
	}
	e.links = append(e.links, l)

	mtu, raise := fmt.Sprintf("%s has an MTU of %d", l.Name, l.MTU), fmt.Sprintf("ip link set %s mtu %d", l.Name, proto.MTU)
	switch {
	case l.MTU < wire.MinMTU:
		e.report.problem(MTU, fmt.Sprintf("%s, and meshd needs %d", mtu, wire.MinMTU), raise)
	case l.MTU < proto.MTU:
		e.report.warn(MTU, mtu+", so full-size packets cannot cross it in one piece", raise)
	default:
		e.report.ok(MTU, mtu)
	}

	if err := e.checkRadio(l); errors.Is(err, wifi.ErrNotWiFi) {
		e.report.ok(Mode, l.Name+" is Ethernet, and needs no monitor")
	} else if err != nil {
		e.report.unchecked(Mode, err)
	}
}

func (e *examination) checkRadio(l rtnl.Link) error {
	client, err := wifi.Open()
	if err != nil {
		return err
	}
	defer client.Close()
	radio, err := client.Lookup(l.Index)
	if err != nil {
		return err
	}
	mode := fmt.Sprintf("%s is in %s mode", l.Name, radio.Mode)
	if radio.Mode == wifi.ModeAdHoc || radio.Mode == wifi.ModeMesh {
		e.report.ok(Mode, mode)
	} else {
		e.report.warn(Mode, mode+", so it reaches only the nodes on one access point", joinNetwork)
	}
	const receipts = ", so relays are checked by receipts alone"
	switch can, err := client.CanMonitor(radio); {
	case err != nil:
		e.report.unchecked(Monitor, err)
	case !e.config.Monitor:
		e.report.ok(Monitor, "monitor is false"+receipts)
	case can:
		e.report.ok(Monitor, l.Name+` offers monitor mode; "meshd neighbors" shows whether it overhears`)
	default:
		e.report.warn(Monitor, l.Name+" has no monitor mode"+receipts, "none is needed; to overhear as well, use a radio that has one")
	}
	return nil
}
