package lab

import (
	"fmt"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Count is an amount of traffic. Bytes include the Ethernet header.
type Count struct{ Frames, Bytes uint64 }

// Sent is what a node has put on the air, whether or not anyone heard it.
type Sent struct {
	// Total is Control, Data and the rest, such as ARP and IP multicast.
	Total Count
	// Control is meshd's frames other than wrapped data.
	Control Count
	// Data is wrapped data, and unicast IP that is not link-local.
	Data Count
	// Dropped is data that Misbehave kept off the air. It is not in Total.
	Dropped Count
}

type counter string

const (
	countTotal   counter = "total"
	countControl counter = "control"
	countData    counter = "data"
	countDropped counter = "dropped"
)

func (s *Sent) counts() map[counter]*Count {
	return map[counter]*Count{countTotal: &s.Total, countControl: &s.Control, countData: &s.Data, countDropped: &s.Dropped}
}

// Sent returns the sum over the node's radios since the lab began.
func (n *Node) Sent() (Sent, error) {
	var sent Sent
	for _, radio := range n.Radios {
		if err := radio.addTo(&sent); err != nil {
			return Sent{}, err
		}
	}
	return sent, nil
}

// Sent returns what this radio alone has sent since the lab began.
func (r *Radio) Sent() (Sent, error) {
	var sent Sent
	err := r.addTo(&sent)
	return sent, err
}

func (r *Radio) addTo(sent *Sent) error {
	r.medium.mu.Lock()
	defer r.medium.mu.Unlock()
	if r.medium.closed {
		return errClosed
	}
	for name, count := range sent.counts() {
		object, err := r.medium.nft.GetObject(r.counter(name))
		if err != nil {
			return r.host.failed("read the counters of "+r.Name, err)
		}
		got := object.(*nftables.CounterObj)
		count.Frames += got.Packets
		count.Bytes += got.Bytes + etherHeaderLen*got.Packets
	}
	return nil
}

func (r *Radio) counter(name counter) *nftables.CounterObj {
	return &nftables.CounterObj{Table: r.medium.table, Name: fmt.Sprintf("%s%d", name, r.id)}
}

func (r *Radio) addCounters() {
	for name := range new(Sent).counts() {
		r.medium.nft.AddObj(r.counter(name))
	}
}

func (r *Radio) count(name counter) rule {
	return rule{&expr.Objref{Type: unix.NFT_OBJECT_COUNTER, Name: r.counter(name).Name}}
}

func (r *Radio) countRules() []rule {
	return []rule{
		r.count(countTotal),
		all(classControl.match(), r.count(countControl)),
		all(classData.match(), r.count(countData)),
	}
}
