package doctor

import (
	"errors"
	"fmt"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/selection"
	"meshd/internal/kernel/wifi"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

const joinNetwork = "join an ad-hoc or 802.11s network, as docs/wifi.md shows"

func (e *examination) checkInterfaces() {
	all, err := e.conn.Links([]string{"*"})
	if err != nil {
		e.report.unchecked(Interface, err)
		return
	}
	radios, err := wifi.Open()
	if err != nil {
		e.report.unchecked(Interface, err)
		return
	}
	defer radios.Close()
	selected := selection.Select(e.config.Interfaces, all)
	for _, miss := range selected.Misses {
		e.report.problem(Interface, "no interface that meshd can use matches "+miss.Pattern+miss.Hint(radios),
			`plug it in, or correct the name; "ip link" lists them`)
	}
	for _, l := range selected.Links {
		for _, port := range l.InPlaceOf {
			e.report.ok(Interface, fmt.Sprintf("%[1]s is a port of the %[2]s %[3]s, so meshd uses %[3]s in its place", port, l.Kind, l.Name))
		}
		e.checkLink(l.Link, radios)
	}
}

func (e *examination) checkLink(l rtnl.Link, radios *wifi.Client) {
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

	if err := e.checkRadio(l, radios); errors.Is(err, wifi.ErrNotWiFi) {
		e.report.ok(Mode, l.Name+" is Ethernet, and needs no monitor")
	} else if err != nil {
		e.report.unchecked(Mode, err)
	}
}

func (e *examination) checkRadio(l rtnl.Link, client *wifi.Client) error {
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
