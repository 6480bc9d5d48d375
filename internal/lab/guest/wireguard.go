package guest

import (
	"crypto/ecdh"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"

	"github.com/mdlayher/genetlink"
	nlattr "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// WireGuard is one end of a tunnel that allows all of IPv4. The Machine needs the module "wireguard".
type WireGuard struct {
	Name      string
	Key, Peer byte           // each number stands for a key pair
	Port      uint16         // 0 for any
	Endpoint  netip.AddrPort // the peer's, in IPv4
}

func wireGuardKey(number byte) *ecdh.PrivateKey {
	key, err := ecdh.X25519().NewPrivateKey(slices.Repeat([]byte{number}, unix.WG_KEY_LEN))
	if err != nil {
		panic(err) // only a wrong size fails
	}
	return key
}

// Add makes the interface in the calling thread's network namespace, and brings it up.
func (w WireGuard) Add() error {
	if err := netlink.LinkAdd(&netlink.Wireguard{LinkAttrs: netlink.LinkAttrs{Name: w.Name, Flags: net.FlagUp}}); err != nil {
		return err
	}
	settings, err := w.encode()
	if err != nil {
		return err
	}
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	family, err := conn.GetFamily(unix.WG_GENL_NAME)
	if err != nil {
		return err
	}
	request := genetlink.Message{Header: genetlink.Header{Command: unix.WG_CMD_SET_DEVICE, Version: family.Version}, Data: settings}
	_, err = conn.Execute(request, family.ID, nlattr.Request|nlattr.Acknowledge)
	return err
}

func (w WireGuard) encode() ([]byte, error) {
	listOfOne := func(e *nlattr.AttributeEncoder, kind uint16, fill func(*nlattr.AttributeEncoder)) {
		e.Nested(kind, func(list *nlattr.AttributeEncoder) error {
			list.Nested(0, func(item *nlattr.AttributeEncoder) error { fill(item); return nil })
			return nil
		})
	}
	e := nlattr.NewAttributeEncoder()
	e.String(unix.WGDEVICE_A_IFNAME, w.Name)
	e.Bytes(unix.WGDEVICE_A_PRIVATE_KEY, wireGuardKey(w.Key).Bytes())
	if w.Port != 0 {
		e.Uint16(unix.WGDEVICE_A_LISTEN_PORT, w.Port)
	}
	listOfOne(e, unix.WGDEVICE_A_PEERS, func(peer *nlattr.AttributeEncoder) {
		peer.Bytes(unix.WGPEER_A_PUBLIC_KEY, wireGuardKey(w.Peer).PublicKey().Bytes())
		familyAndPort := binary.BigEndian.AppendUint16(binary.NativeEndian.AppendUint16(nil, unix.AF_INET), w.Endpoint.Port())
		peer.Bytes(unix.WGPEER_A_ENDPOINT, slices.Concat(familyAndPort, w.Endpoint.Addr().AsSlice(), make([]byte, 8)))
		listOfOne(peer, unix.WGPEER_A_ALLOWEDIPS, func(allowed *nlattr.AttributeEncoder) {
			allowed.Uint16(unix.WGALLOWEDIP_A_FAMILY, unix.AF_INET)
			allowed.Bytes(unix.WGALLOWEDIP_A_IPADDR, make([]byte, 4))
			allowed.Uint8(unix.WGALLOWEDIP_A_CIDR_MASK, 0)
		})
	})
	return e.Encode()
}
