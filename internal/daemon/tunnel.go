package daemon

import (
	"errors"
	"net/netip"

	"meshd/internal/control"
	"meshd/internal/kernel"
)

const (
	tunBatch  = 32
	tunRounds = 4 // in one turn
)

// tunnel is the daemon's end of mesh0, and of the TUNs for firewall marks.
type tunnel struct {
	buffer kernel.ReadBuffer
	caught []netip.Prefix
}

func (d *daemon) pollTunnels() {
	for _, tun := range d.host.Tuns() {
		if tun.FD() >= 0 {
			d.poller.Add(tun.FD())
		}
	}
}

// readTunnels takes the marks' TUNs first. A firewall may mark only the first
// fragment of a packet, and the node must see that one before the rest.
// With all, it does not go by what the last wait found ready.
func (d *daemon) readTunnels(all bool) {
	for _, tun := range d.host.Tuns() {
		if all && tun.FD() >= 0 || d.poller.Ready(tun.FD()) {
			d.readPackets(tun)
		}
	}
}

// readPackets reports whether it has read them all.
func (d *daemon) readPackets(tun *kernel.Tun) bool {
	for range tunRounds {
		n, err := tun.Read(&d.buffer, tunBatch, func(packet []byte) { d.node.MarkedPacket(d.now, packet, tun.Mark()) })
		d.apply()
		if n > 0 {
			d.noteTraffic()
		}
		if err != nil {
			d.loseTunnel(tun, err)
		}
		if n < tunBatch {
			return true
		}
	}
	return false
}

func (d *daemon) writePackets(packets [][]byte) {
	if refused := d.host.Tun().Write(packets...); refused > 0 {
		d.dropped[control.TunRefused] += uint64(refused) // if mesh0 is gone, a read is about to say so
	}
}

// loseTunnel stops polling a descriptor that would always be ready, until the next survey.
func (d *daemon) loseTunnel(tun *kernel.Tun, err error) {
	if !errors.Is(err, kernel.ErrTunGone) {
		d.log.failure("cannot read packets from the kernel", err)
	}
	d.poller.Remove(tun.FD())
	d.surveySoon()
}
