package daemon

import (
	"errors"
	"net/netip"

	"meshd/internal/control"
	"meshd/internal/kernel"
	"meshd/internal/proto"
)

const (
	tunBatch  = 32
	tunRounds = 4 // in one turn
)

// tunnel is the daemon's end of mesh0.
type tunnel struct {
	packets [tunBatch][]byte
	sizes   [tunBatch]int
	caught  []netip.Prefix
}

func (d *daemon) startTunnel() {
	for i := range d.packets {
		d.packets[i] = make([]byte, proto.MTU)
	}
	d.poller.Add(d.host.Tun().FD())
}

func (d *daemon) readPackets() {
	for range tunRounds {
		n, err := d.host.Tun().Read(d.packets[:], d.sizes[:])
		for i := range n {
			d.node.Packet(d.now, d.packets[i][:d.sizes[i]])
		}
		d.apply()
		if n > 0 {
			d.noteTraffic()
		}
		if err != nil {
			d.loseTunnel(err)
		}
		if n < tunBatch {
			return
		}
	}
}

func (d *daemon) writePackets(packets [][]byte) {
	for _, packet := range packets {
		if err := d.host.Tun().Write(packet); err != nil {
			d.dropped[control.TunRefused]++ // if mesh0 is gone, a read is about to say so
		}
	}
}

// loseTunnel stops polling a descriptor that would always be ready, until the next survey.
func (d *daemon) loseTunnel(err error) {
	if !errors.Is(err, kernel.ErrTunGone) {
		d.log.failure("cannot read packets from the kernel", err)
	}
	d.poller.Remove(d.host.Tun().FD())
	d.surveySoon()
}
