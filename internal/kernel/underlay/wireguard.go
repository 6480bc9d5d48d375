package underlay

import (
	"errors"
	"fmt"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/rtnl"
)

// wireGuardFlows goes by the device's own port, which holds for every peer and wherever they roam.
func wireGuardFlows(link rtnl.Link) ([]Flow, error) {
	port, err := listenPort(link.Index)
	switch {
	case errors.Is(err, unix.ENODEV):
		return nil, rtnl.ErrNoLink
	case err != nil:
		return nil, fmt.Errorf("read the WireGuard port of %s: %w", link.Name, err)
	case port == 0: // it gets one when it comes up
		return nil, nil
	default:
		return []Flow{{Protocol: unix.IPPROTO_UDP, LocalPort: port}}, nil
	}
}

func listenPort(ifindex int) (port uint16, err error) {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	family, err := conn.GetFamily(unix.WG_GENL_NAME)
	if err != nil {
		return 0, err
	}
	encoder := netlink.NewAttributeEncoder()
	encoder.Uint32(unix.WGDEVICE_A_IFINDEX, uint32(ifindex))
	query, err := encoder.Encode()
	if err != nil {
		return 0, err
	}
	request := genetlink.Message{Header: genetlink.Header{Command: unix.WG_CMD_GET_DEVICE, Version: family.Version}, Data: query}
	answers, err := conn.Execute(request, family.ID, netlink.Request|netlink.Dump)
	if err != nil || len(answers) == 0 {
		return 0, err
	}
	decoder, err := netlink.NewAttributeDecoder(answers[0].Data)
	if err != nil {
		return 0, err
	}
	for decoder.Next() {
		if decoder.Type() == unix.WGDEVICE_A_LISTEN_PORT {
			port = decoder.Uint16()
		}
	}
	return port, decoder.Err()
}
