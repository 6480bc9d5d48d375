package guest

import (
	"fmt"
	"slices"
	"testing"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"github.com/mdlayher/wifi"
	"golang.org/x/sys/unix"

	"meshd/internal/kernel/wifi/nl80211"
	"meshd/internal/kernel/wifi/rfkill"
)

// hwsim's own generic netlink family.
const (
	hwsimFamily = "MAC80211_HWSIM"

	hwsimNewRadio, hwsimDeleteRadio              = 4, 5
	hwsimName, hwsimAddress, hwsimSupportedModes = 17, 22, 23
)

// Replug replaces the radio by a new one with its address and its range, as if it had been
// unplugged and plugged in again. That is down and in managed mode. With onlyManaged, it has no other.
func (r *Radio) Replug(t *testing.T, onlyManaged bool) {
	t.Helper()
	must(t, r.NS.Do(func() error {
		return askHwsim(hwsimDeleteRadio, func(e *netlink.AttributeEncoder) { e.String(hwsimName, r.phyName()) })
	}))
	must(t, askHwsim(hwsimNewRadio, func(e *netlink.AttributeEncoder) {
		e.Bytes(hwsimAddress, r.MAC[:])
		if onlyManaged {
			e.Uint32(hwsimSupportedModes, 1<<unix.NL80211_IFTYPE_STATION)
		}
	}))
	home, err := nl80211.Dial()
	must(t, err)
	defer home.Close()
	found := interfacesAt(t, home)
	i := slices.IndexFunc(found, func(ifi *wifi.Interface) bool { return slices.Equal(ifi.HardwareAddr, r.MAC[:]) })
	if i < 0 {
		t.Fatalf("no new radio has the address %v", r.MAC)
	}
	r.adopt(t, home, found[i])
}

func (r *Radio) phyName() string { return fmt.Sprint("phy", r.phy) }

// askHwsim waits for no answer, since hwsim gives a new radio's number in place of an error code.
// The kernel has carried the command out by the time that it is sent.
func askHwsim(command uint8, attributes nl80211.Attributes) error {
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	family, err := conn.GetFamily(hwsimFamily)
	if err != nil {
		return err
	}
	encoder := netlink.NewAttributeEncoder()
	attributes(encoder)
	data, err := encoder.Encode()
	if err != nil {
		return err
	}
	_, err = conn.Send(genetlink.Message{Header: genetlink.Header{Command: command, Version: family.Version}, Data: data}, family.ID, netlink.Request)
	return err
}

// Block sets the radio's soft rfkill block.
func (r *Radio) Block(t *testing.T) {
	t.Helper()
	switches, err := rfkill.List()
	must(t, err)
	i := slices.IndexFunc(switches, func(s rfkill.Switch) bool { return s.Phy == r.phyName() })
	if i < 0 {
		t.Fatalf("%s has no rfkill switch among %+v", r.phyName(), switches)
	}
	must(t, switches[i].SetSoft(true))
}
