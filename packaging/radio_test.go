package packaging_test

import (
	"os"
	"testing"

	"meshd/internal/lab/guest"
)

const (
	// neighbours makes wlan1 an access point, and wlan2 a node that is joined by hand, as the first release's guide had it.
	neighbours = `printf 'network={\nssid="home"\nmode=2\nfrequency=2437\nkey_mgmt=NONE\n}\n' >/root/ap.conf
		nsenter --net=/run/netns/ap setsid -f wpa_supplicant -i wlan1 -c /root/ap.conf >/root/ap.log 2>&1
		nsenter --net=/run/netns/peer sh -ec '
			iw dev wlan2 set type ibss; ip link set wlan2 up
			iw dev wlan2 ibss join meshd 2412 fixed-freq 02:6d:65:73:68:64'
		nsenter --net=/run/netns/peer setsid -f meshd run --config /dev/null --state-dir /root/peer --socket /root/peer.sock \
			--set name=peer --address 10.77.0.2 wlan2 >/root/peer.log 2>&1`
	managed = "nmcli -g GENERAL.STATE device show wlan0"
	onHome  = "iw dev wlan0 link | grep 'SSID: home'"
	country = "iw reg get | sed -n 2p | cut -d : -f 1"
)

// TestTheServiceBorrowsARadio runs the package beside Debian's own NetworkManager, wpa_supplicant, polkit and udev.
func TestTheServiceBorrowsARadio(t *testing.T) {
	t.Parallel()
	machine := guest.Machine{System: true, Mount: func() string { return built(t, "") }}
	// An emulated processor takes long over these, and they have no part in the story.
	for _, unit := range []string{"systemd-udev-trigger", "systemd-logind", "getty-static", "serial-getty@ttyS0", "getty@tty1", "NetworkManager-dispatcher"} {
		machine.CommandLine += " systemd.mask=" + unit + ".service"
	}
	machine.Run(t, func(t *testing.T) {
		var system container // this one
		guest.Await(t, "udev", func() bool {
			_, err := os.Stat("/run/udev/control")
			return err == nil
		})
		system.sh(t, "udevadm control --ping")
		guest.Plug(t, 3)
		system.sh(t, "ip netns add ap; iw phy phy1 set netns name ap; ip netns add peer; iw phy phy2 set netns name peer")
		t.Cleanup(func() {
			if t.Failed() {
				journal, _ := system.try("meshd status; journalctl --no-pager --lines=80")
				t.Log(journal)
			}
		})
		system.sh(t, "dpkg --force-unsafe-io -i /mnt/meshd_amd64.deb")
		system.await(t, "nmcli radio wifi off")
		_ = t.Run("that is switched off", system.borrowSwitchedOff) &&
			t.Run("from NetworkManager", system.borrowFromNetworkManager) &&
			t.Run("from wpa_supplicant", system.borrowFromSupplicant)
	})
}

// borrowSwitchedOff starts as a new Raspberry Pi does, with Wi-Fi turned off in NetworkManager.
func (c container) borrowSwitchedOff(t *testing.T) {
	const switchedOff = "grep 1 /sys/class/ieee80211/phy0/rfkill*/soft && " + managed + " | grep unavailable"
	c.await(t, switchedOff)
	c.sh(t, `printf 'interfaces = ["wlan0"]\nwifi.join = "meshd"\nwifi.country = "GB"\n' >/etc/meshd/meshd.toml; systemctl start meshd`)
	c.await(t, "meshd status --json | grep '\"joined\": true'")
	mentions(t, c.sh(t, managed+"; meshd status --json"), "unmanaged", `"warnings": []`)
	c.sh(t, "systemctl stop meshd")
	c.await(t, switchedOff)
}

func (c container) borrowFromNetworkManager(t *testing.T) {
	c.sh(t, "nmcli radio wifi on")
	c.sh(t, neighbours)
	c.sh(t, "nmcli connection add type wifi ifname wlan0 ssid home ip4 192.0.2.2/24 gw4 192.0.2.1 ipv6.method disabled")
	c.await(t, "ip route | grep 'default.*wlan0'")
	c.sh(t, "systemctl start meshd")
	c.await(t, "meshd status | grep 'wlan0 carries the default route'")
	c.sh(t, onHome)

	c.sh(t, "echo 'wifi.take_in_use = true' >>/etc/meshd/meshd.toml; systemctl reload meshd")
	c.await(t, pingPeer)
	mentions(t, c.sh(t, managed+"; meshd status --json"), "unmanaged", `"warnings": []`)
	c.expect(t, country, "country GB")

	c.sh(t, "kill -KILL $("+mainPID+"); systemctl stop meshd")
	c.await(t, "ip route | grep 'default.*wlan0'")
	c.expect(t, country, "country 00")
	c.expect(t, "ls -A /run/meshd", "")
}

func (c container) borrowFromSupplicant(t *testing.T) {
	c.sh(t, `systemctl stop NetworkManager wpa_supplicant; ip address flush dev wlan0
		printf 'ctrl_interface=/run/wpa_supplicant\nnetwork={\nssid="home"\nscan_freq=2437\nkey_mgmt=NONE\n}\n' >/root/client.conf
		setsid -f wpa_supplicant -i wlan0 -c /root/client.conf >/root/client.log 2>&1`)
	c.await(t, onHome)
	c.sh(t, "meshd run --config /dev/null --join meshd wlan0 >/root/meshd.log 2>&1 & echo $! >/root/meshd.pid")
	c.await(t, pingPeer)
	c.sh(t, "kill $(cat /root/meshd.pid)")
	c.await(t, onHome)
}
