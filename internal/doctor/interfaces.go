package doctor

import (
	"errors"
	"fmt"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/selection"
	"meshd/internal/kernel/wifi"
	"meshd/internal/kernel/wifi/radio"
	"meshd/internal/proto"
	"meshd/internal/wire"
)

const joinNetwork = "join an ad-hoc or 802.11s network with --join or wifi.join, as docs/wifi.md shows"

func (e *examination) checkInterfaces() {
	all, err := e.conn.Links([]string{"*"})
	if err != nil {
		e.report.unchecked(Interface, err)
		return
	}
	radios, err := radio.NewReader()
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
		e.checkInterface(l.Link, radios)
	}
}

func (e *examination) checkInterface(l rtnl.Link, radios *radio.Reader) {
	state, err := radios.Read(l)
	e.checkLink(l, err == nil)
	switch {
	case !l.Ethernet:
	case errors.Is(err, wifi.ErrNotWiFi):
		e.report.ok(Mode, l.Name+" is Ethernet, and needs no monitor")
	case err != nil:
		e.report.unchecked(Mode, err)
	default:
		e.checkRadio(state, radios)
	}
}

func (e *examination) checkLink(l rtnl.Link, isRadio bool) {
	switch {
	case !l.Ethernet:
		e.report.problem(Interface, l.Name+" does not carry Ethernet frames", "use Ethernet, or Wi-Fi outside monitor mode")
		return
	case isRadio && e.config.WiFi.Joins() && !l.Carrier: // checkRadio says whether meshd can bring it up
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
}
