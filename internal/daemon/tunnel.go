package daemon

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"meshd/internal/control"
	"meshd/internal/daemon/eventlog"
	"meshd/internal/kernel"
	"meshd/internal/kernel/poll"
	"meshd/internal/proto"
	"meshd/internal/proto/clock"
)

const (
	tunBatch  = 32
	tunRounds = 4 // in one turn
)

// tunHost is what the tunnel asks of the network stack.
type tunHost interface {
	Tun() *kernel.Tun
	Tuns() []*kernel.Tun
	TunDrops() (uint64, error)
	SetTunPrefixes([]netip.Prefix) error
	SetClasses(selectors []kernel.Selector, retire func(*kernel.Tun)) error
}

// tunnel is the daemon's end of mesh0, and of the TUNs for firewall marks.
type tunnel struct {
	clock   *clock.Clock
	log     *eventlog.Log
	poller  *poll.Poller
	host    tunHost
	surveys *surveySchedule
	takers  []func(packet []byte) bool                      // take the packets that are for the daemon itself
	deliver func(now time.Time, packet []byte, mark uint32) // gives the node a packet
	apply   func()                                          // carries out the node's actions, and may call write and setPrefixes
	traffic func()                                          // is called when packets have been read

	buffer      kernel.ReadBuffer
	prefixes    []netip.Prefix // outside the mesh's own, that are routed to mesh0
	dropped     map[control.Reason]uint64
	kernelDrops uint64 // mesh0's own count, when last read
}

// poll has every TUN wake the loop. It must follow whatever may have made one anew.
func (t *tunnel) poll() {
	for _, tun := range t.host.Tuns() {
		if tun.FD() >= 0 {
			t.poller.Add(tun.FD())
		}
	}
}

// read gives the node the packets that wait. It takes the marks' TUNs first:
// a firewall may mark only the first fragment of a packet, and the node must see that one
// before the rest. With all, it also reads those that the last wait did not find ready.
func (t *tunnel) read(all bool) {
	for _, tun := range t.host.Tuns() {
		if all && tun.FD() >= 0 || t.poller.Ready(tun.FD()) {
			t.readPackets(tun)
		}
	}
}

// readPackets reads one turn's worth from a TUN, and reports whether that emptied it.
func (t *tunnel) readPackets(tun *kernel.Tun) bool {
	for range tunRounds {
		delivered := false
		n, err := tun.Read(&t.buffer, tunBatch, func(packet []byte) {
			if !t.isTaken(packet) {
				t.deliver(t.clock.Now(), packet, tun.Mark())
				delivered = true
			}
		})
		t.apply()
		if delivered {
			t.traffic()
		}
		if err != nil {
			t.fail(tun, err)
		}
		if n < tunBatch {
			return true
		}
	}
	return false
}

func (t *tunnel) isTaken(packet []byte) bool {
	return slices.ContainsFunc(t.takers, func(takes func([]byte) bool) bool { return takes(packet) })
}

func (t *tunnel) write(packets [][]byte) {
	if refused := t.host.Tun().Write(packets...); refused > 0 {
		t.dropped[control.TunRefused] += uint64(refused) // if mesh0 is gone, the next read reports that
	}
}

// fail stops polling a descriptor that would always be ready, until the next survey.
func (t *tunnel) fail(tun *kernel.Tun, err error) {
	if !errors.Is(err, kernel.ErrTunGone) {
		t.log.Failure("cannot read packets from the kernel", err)
	}
	t.poller.Remove(tun.FD())
	t.surveys.Soon()
}

// setPrefixes routes the accepted ranges outside the mesh to mesh0. It skips a
// list that has not changed, since each change takes a dump of all routes.
func (t *tunnel) setPrefixes(prefixes []netip.Prefix) {
	if !slices.Equal(prefixes, t.prefixes) {
		t.prefixes = prefixes
		t.log.Failure("cannot route the accepted ranges into the mesh", t.host.SetTunPrefixes(prefixes))
	}
}

// steer has the kernel send the classes' packets to the node, and the host's ICMP errors.
func (t *tunnel) steer(classes []proto.Class) {
	selectors := icmpErrors()
	for _, class := range classes {
		selectors = append(selectors, selectorsOf(class.Match)...)
	}
	if err := t.host.SetClasses(selectors, t.retire); err != nil {
		t.surveys.Retry("cannot steer the classes' packets, so some may travel as the default class", err)
	}
	t.poll()
}

// retire empties a TUN that is about to be closed.
func (t *tunnel) retire(tun *kernel.Tun) {
	for tun.FD() >= 0 && !t.readPackets(tun) {
		continue // no more packets are routed to it, so the loop ends
	}
	t.poller.Remove(tun.FD())
}

// countDrops adds to totals the packets that mesh0 has dropped, in either direction.
func (t *tunnel) countDrops(totals map[control.Reason]uint64) {
	if drops, err := t.host.TunDrops(); err == nil {
		if drops < t.kernelDrops { // mesh0 was made anew, and counts from zero
			t.kernelDrops = 0
		}
		t.dropped[control.TunFull] += drops - t.kernelDrops
		t.kernelDrops = drops
	}
	for reason, n := range t.dropped {
		totals[reason] += n
	}
}
