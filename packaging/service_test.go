package packaging_test

import (
	"runtime"
	"testing"

	"github.com/google/go-cmp/cmp"
)

const (
	mainPID  = "systemctl show --value -p MainPID meshd"
	restarts = "systemctl show --value -p NRestarts meshd"
	pingPeer = "ping -c 1 -W 1 10.77.0.2"
	// hostState is all that meshd changes, and must put back.
	hostState = `ls /sys/class/net; nft list ruleset
		for family in -4 -6; do
			ip $family rule; ip $family route show table all proto 77; ip $family neighbour show nud permanent
		done
		cd /proc/sys/net; grep . ipv4/conf/*/* ipv6/conf/*/forwarding ipv6/conf/*/accept_r*`
)

// installation is the story of one node, whose steps build on each other.
type installation struct {
	container
	pristine, key string
}

func TestThePackageUnderSystemd(t *testing.T) {
	i := &installation{container: boot(t)}
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"waits for an interface", i.install},
		{"routes", i.start},
		{"is confined", i.confinement},
		{"is left alone by network managers", i.managers},
		{"has names", i.names},
		{"reloads", i.reload},
		{"comes back", i.kill},
		{"links over UDP", i.udp},
		{"shares an uplink", i.share},
		{"upgrades", i.upgrade},
		{"stops without a trace", i.stop},
		{"keeps its key when purged", i.purge},
	} {
		if !t.Run(step.name, step.run) {
			return
		}
	}
}

func (i *installation) install(t *testing.T) {
	i.sh(t, "ln -s /mnt/meshd_"+runtime.GOARCH+".deb /root/meshd.deb")
	mentions(t, i.sh(t, "dpkg -i /root/meshd.deb"), "set interfaces in /etc/meshd/meshd.toml")
	i.expect(t, "systemctl is-enabled meshd", "enabled")
	i.expect(t, "systemd-analyze verify --man=no meshd.service", "")
	i.sh(t, "! systemctl start meshd") // as the next boot would
	i.await(t, "systemctl is-failed meshd")
	i.await(t, "journalctl -u meshd | grep 'no interface is named'")
	i.expect(t, restarts, "0")
}

func (i *installation) start(t *testing.T) {
	i.sh(t, `ip netns add peer
		ip link add radio0 type veth peer name radio0 netns peer
		nmcli device set radio0 managed no
		ip link set radio0 up
		nsenter --net=/run/netns/peer ip link set radio0 up
		echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter
		echo 'q3Zk0R7vXw1bT9mYc+Lh5GdN2sJf8AeU/iP4oKx6WnE=' | install -o meshd -m 400 /dev/stdin /etc/meshd/mesh.key
		cp /usr/bin/meshd /root/peer; touch /root/peer.toml
		systemd-run --unit=peer -p Type=notify -p NetworkNamespacePath=/run/netns/peer \
			/root/peer run --config /root/peer.toml --state-dir /root/state --socket /root/peer.sock --set mesh_key_file=/etc/meshd/mesh.key \
			--set name=peer --address 10.77.0.2 --address fd6d:6573:6864::2 radio0`)
	i.pristine = i.sh(t, hostState)
	// A trial by hand leaves a key that belongs to root.
	i.sh(t, "systemd-run --unit=trial -p Type=notify meshd run radio0; systemctl stop trial")
	i.key = i.sh(t, "cat /var/lib/meshd/key")
	i.sh(t, `sed -i 's/^#interfaces = .*/interfaces = ["radio0"]/; s/^#mesh_key_file = .*/mesh_key_file = "mesh.key"/' /etc/meshd/meshd.toml
		systemctl start meshd`)
	i.await(t, pingPeer)
	i.await(t, "ping -c 1 -W 1 fd6d:6573:6864::2")
	i.sh(t, "ip route show table 77 | grep '^10.77.0.2 .*radio0'; nft list tables | grep meshd; meshd doctor")
	mentions(t, i.sh(t, "meshd status --json"), `"warnings": []`, `"relaying": true`)
}

func (i *installation) confinement(t *testing.T) {
	pid := i.sh(t, mainPID)
	i.expect(t, "stat -c %U /proc/"+pid+"/", "meshd")
	mentions(t, i.sh(t, "cat /proc/"+pid+"/status"), "CapEff:\t0000000000003000", "CapBnd:\t0000000000003000", "Seccomp:\t2")
	i.sh(t, "nsenter --target "+pid+" --mount runuser -u meshd ls /sys/class/power_supply")
	const member, stranger = "setpriv --reuid=nobody --regid=nogroup --groups=meshd ", "setpriv --reuid=nobody --regid=nogroup --clear-groups "
	i.sh(t, member+"meshd status")
	mentions(t, i.sh(t, "! "+member+"cat /var/lib/meshd/key"), "Permission denied")
	mentions(t, i.sh(t, "! "+stranger+"meshd status"), "no permission")
	i.sh(t, `[ "$(systemctl show --value -p WatchdogTimestampMonotonic meshd)" != 0 ]`)
}

func (i *installation) managers(t *testing.T) {
	mentions(t, i.sh(t, "NetworkManager --print-config"), "[device-meshd]")
	i.await(t, "nmcli -g GENERAL.STATE device show mesh0 | grep unmanaged")
	const rules = "ip -4 rule; ip -6 rule"
	before, pid := i.sh(t, rules), i.sh(t, mainPID)
	// While it is stopped, meshd cannot hide damage by repairing it.
	i.sh(t, "kill -STOP "+pid)
	defer i.sh(t, "kill -CONT "+pid)
	i.sh(t, `printf '[Match]\nName=mesh* spare*\n[Network]\nAddress=192.0.2.1/24\nKeepConfiguration=no\nIPv6AcceptRA=no\nLinkLocalAddressing=no\n' >/etc/systemd/network/10-greedy.network
		ip link add spare0 type veth peer name spare1
		systemctl start systemd-networkd`)
	i.await(t, "networkctl list spare0 | grep configured")
	i.await(t, "networkctl list mesh0 | grep unmanaged")
	// Configuring a link is when networkd clears foreign rules.
	i.sh(t, "networkctl reconfigure spare0; /lib/systemd/systemd-networkd-wait-online --interface=spare0 --timeout=30")
	i.expect(t, rules, before)
	i.sh(t, "systemctl stop systemd-networkd.socket systemd-networkd; ip link delete spare0")
}

// names needs the service's polkit rule, its raw socket and its sandbox to agree.
func (i *installation) names(t *testing.T) {
	i.sh(t, "systemctl start systemd-resolved avahi-daemon")
	const findPeer = "resolvectl query --cache=no peer.mesh.internal | grep 10.77.0.2"
	i.await(t, findPeer)
	i.sh(t, "systemctl stop systemd-resolved; rm -rf /run/systemd/resolve/netif; systemctl start systemd-resolved")
	i.await(t, findPeer)
	i.expect(t, "dig @10.77.0.0 +tcp +short peer.mesh.internal", "10.77.0.2")
	i.await(t, "ping -c 1 -W 1 peer.local")
	mentions(t, i.sh(t, "meshd status --json"), `"warnings": []`, `"systemd_resolved": true`)
	// The peer shares the bus, but not the network.
	mentions(t, i.sh(t, "meshd status --json --socket /root/peer.sock"), `"warnings": []`, `"systemd_resolved": false`)
	i.sh(t, "systemctl stop systemd-resolved avahi-daemon.socket avahi-daemon")
}

func (i *installation) reload(t *testing.T) {
	pid := i.sh(t, mainPID)
	i.sh(t, `sed -i 's/^#addresses = .*/addresses = ["10.77.0.9"]/' /etc/meshd/meshd.toml; systemctl reload meshd`)
	i.await(t, "meshd status | grep -w 10.77.0.9")
	i.sh(t, "echo 'monitr = false' >>/etc/meshd/meshd.toml; ! systemctl reload meshd")
	i.await(t, "journalctl -u meshd | grep 'unknown key monitr'")
	i.sh(t, "sed -i /^monitr/d /etc/meshd/meshd.toml")
	i.expect(t, mainPID, pid)
	i.await(t, pingPeer)
}

// udp has the service dial itself by name, which takes both its sockets, the resolver and the TAP.
func (i *installation) udp(t *testing.T) {
	i.sh(t, `cp /etc/meshd/meshd.toml /root/meshd.toml
		echo '127.0.0.1 itself.test' >>/etc/hosts
		sed -i 's/^#listen = .*/listen = ":7447"/; s/^#peers = .*/peers = ["itself.test:7447"]/' /etc/meshd/meshd.toml; systemctl reload meshd`)
	i.await(t, "meshd status | grep 'itself.test:7447 is this node'")
	i.await(t, "nmcli -g GENERAL.STATE device show meshd-udp | grep unmanaged")
	mentions(t, i.sh(t, "meshd status --json"), `"warnings": []`, `"name": "meshd-udp"`)
	i.sh(t, "cat /root/meshd.toml >/etc/meshd/meshd.toml; systemctl reload meshd")
	i.await(t, "! ip link show meshd-udp")
}

// share gives the node an uplink to a namespace that stands for the Internet, and has the peer use it.
func (i *installation) share(t *testing.T) {
	const inPeer, beyond = "nsenter --net=/run/netns/peer ", "nsenter --net=/run/netns/beyond "
	i.sh(t, `ip netns add beyond
		ip link add wan0 type veth peer name wan0 netns beyond
		nmcli device set wan0 managed no
		`+beyond+`sh -ec 'ip link set wan0 up; ip address add 192.168.1.1/24 dev wan0; ip address add 198.51.100.1/32 dev wan0'
		ip link set wan0 up; ip address add 192.168.1.2/24 dev wan0; ip route add default via 192.168.1.1
		echo 'accept = ["0.0.0.0/0"]' >/root/peer.toml; /root/peer reload --socket /root/peer.sock
		sed -i 's/^#share_uplink = .*/share_uplink = true/' /etc/meshd/meshd.toml; systemctl reload meshd`)
	i.await(t, "journalctl -u meshd | grep 'Changed: share_uplink'")
	i.await(t, inPeer+"ping -c 1 -W 1 198.51.100.1")
	mentions(t, i.sh(t, "! "+inPeer+"ping -c 1 192.168.1.1"), "Packet filtered")
	mentions(t, i.sh(t, "meshd status --json"), `"warnings": []`)
	mentions(t, i.sh(t, "meshd check-config"), "/etc/meshd/meshd.toml is valid")
	i.sh(t, "ip link delete wan0") // the key stays, so the later steps show that its table is removed
}

// SIGABRT is what the watchdog sends, and ends a Go program as a panic does.
func (i *installation) kill(t *testing.T) {
	for _, signal := range []string{"KILL", "ABRT"} {
		pid := i.sh(t, mainPID)
		i.sh(t, "kill -"+signal+" "+pid)
		i.await(t, "[ $("+mainPID+") != "+pid+" ] && systemctl is-active meshd")
		i.await(t, pingPeer)
	}
	i.expect(t, restarts, "2")
}

func (i *installation) upgrade(t *testing.T) {
	pid, edited := i.sh(t, mainPID), i.sh(t, "cat /etc/meshd/meshd.toml")
	i.sh(t, `cd /root; dpkg-deb --raw-extract meshd.deb newer
		sed -i 's/^Version: .*/&+1/' newer/DEBIAN/control
		dpkg-deb -Znone --build newer; dpkg -i newer.deb`)
	i.expect(t, "cat /etc/meshd/meshd.toml", edited)
	i.expect(t, "systemctl is-active meshd", "active")
	if i.sh(t, mainPID) == pid {
		t.Error("the old daemon still runs")
	}
	i.await(t, pingPeer)

	pid = i.sh(t, mainPID)
	mentions(t, i.sh(t, "echo 'monitr = false' >>/etc/meshd/meshd.toml; dpkg -i /root/newer.deb"), "the service is left as it is")
	i.sh(t, "sed -i /^monitr/d /etc/meshd/meshd.toml")
	i.expect(t, mainPID, pid)
}

func (i *installation) stop(t *testing.T) {
	for _, stop := range []string{
		"systemctl stop meshd",
		"pid=$(" + mainPID + "); kill -KILL $pid; systemctl stop meshd",
	} {
		i.sh(t, "systemctl start meshd")
		i.await(t, pingPeer)
		i.sh(t, stop)
		if diff := cmp.Diff(i.pristine, i.sh(t, hostState)); diff != "" {
			t.Errorf("after %s (-before +after):\n%s", stop, diff)
		}
		i.expect(t, "ls -A /run/meshd", "")
	}
}

func (i *installation) purge(t *testing.T) {
	mentions(t, i.sh(t, "systemctl start meshd; dpkg --purge meshd"), "keeping /var/lib/meshd")
	i.expect(t, hostState, i.pristine)
	i.expect(t, "cat /var/lib/meshd/key", i.key)
	i.expect(t, "find /etc /run -name meshd.toml -o -name meshd.service -o -path /run/meshd", "")
}
