package lab

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"

	"meshd/internal/wire"
)

// Radio is a node's interface on a medium.
type Radio struct {
	Name string
	MAC  wire.MAC

	host   *Host
	medium *Medium
	id     int

	index   int // of the interface in its host; 0 while unplugged
	reaches map[int]*reach
	conduct Conduct
	own     []netip.Addr // sources that conduct spares
	sender  *packet.Conn // opened by the first Send
}

// The indexes of the air's devices are fixed, so that the neighbours' rules outlast a re-plugging.
// They also differ from their peers': Linux delays the carrier of a veth
// whose ends have the same index by up to a second.
const firstPort, firstPipe = 1_000_000, 2_000_000

func (r *Radio) portIndex() int { return firstPort + r.id }

func (r *Radio) port() netlink.LinkAttrs { return r.medium.device("port", r.id, firstPort) }

func (r *Radio) chain() *nftables.Chain { return r.medium.ingress(r.port().Name) }

// device describes the air's nth device of a kind.
func (m *Medium) device(kind string, n, firstIndex int) netlink.LinkAttrs {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.Index, attrs.MTU = fmt.Sprint(kind, n), firstIndex+n, m.config.MTU
	attrs.NumTxQueues, attrs.NumRxQueues = 1, 1
	return attrs
}

// ingress describes the chain that takes every frame which arrives on one of the air's devices.
func (m *Medium) ingress(device string) *nftables.Chain {
	return &nftables.Chain{
		Table: m.table, Name: device, Device: device,
		Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookIngress,
		Priority: nftables.ChainPriorityFilter, Policy: new(nftables.ChainPolicyDrop),
	}
}

// Plug makes an unplugged radio anew, with the same name and MAC but another
// interface index. Its links, conduct and counters are as they were.
func (r *Radio) Plug() error {
	m := r.medium
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.index != 0 {
		return fmt.Errorf("%s: %s is already plugged in", r.host.Name, r.Name)
	}
	veth := netlink.NewVeth(r.port())
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = r.Name, r.MAC[:], netlink.NsFd(r.host.ns.Fd())
	if err := m.air.Do(func() error { return netlink.LinkAdd(veth) }); err != nil {
		return r.host.failed("make the veth "+r.Name, err)
	}
	err := r.host.withLink(r.Name, func(link netlink.Link) error {
		r.index = link.Attrs().Index
		if m.config.Offloads {
			return nil
		}
		return disableOffloads(r.Name)
	})
	if err != nil {
		return r.host.failed("set the offloads of "+r.Name, err)
	}
	m.nft.AddChain(r.chain())
	r.queueRules()
	if err := m.commit(); err != nil {
		return err
	}
	if err := errors.Join(m.air.withLink(veth.Name, netlink.LinkSetUp), r.host.withLink(r.Name, netlink.LinkSetUp)); err != nil {
		return r.host.failed("bring up "+r.Name, err)
	}
	return r.host.failed("wait for the carrier of "+r.Name, Await(context.Background(), kernelPatience, func() bool {
		return r.host.hasCarrier(r.Name) && m.air.hasCarrier(veth.Name)
	}))
}

func (h *Host) hasCarrier(iface string) (up bool) {
	err := h.withLink(iface, func(link netlink.Link) error {
		up = link.Attrs().OperState == netlink.OperUp
		return nil
	})
	return err == nil && up
}

// Unplug removes the interface from its node, as pulling out a USB radio would.
func (r *Radio) Unplug() error {
	m := r.medium
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.index == 0 {
		return r.unplugged()
	}
	// Kernels differ on what becomes of a chain whose device goes.
	m.nft.FlushChain(r.chain())
	m.nft.DelChain(r.chain())
	if err := m.commit(); err != nil {
		return err
	}
	r.index = 0
	r.closeSender()
	return r.host.failed("remove "+r.Name, m.air.withLink(r.port().Name, netlink.LinkDel))
}

func (r *Radio) unplugged() error { return fmt.Errorf("%s: %s is unplugged", r.host.Name, r.Name) }

// queueRules has the next commit replace all that happens to the radio's frames.
func (r *Radio) queueRules() {
	if r.index == 0 {
		return
	}
	nft, chain := r.medium.nft, r.chain()
	nft.FlushChain(chain)
	for _, exprs := range slices.Concat(classifyRules(), r.conductRules(), r.countRules(), r.copyRules()) {
		nft.AddRule(&nftables.Rule{Table: chain.Table, Chain: chain, Exprs: exprs})
	}
}

func (r *Radio) copyRules() []rule {
	var rules []rule
	config := r.medium.config
	for _, id := range slices.Sorted(maps.Keys(r.reaches)) {
		reach, receiver := r.reaches[id], r.medium.radios[id]
		if reach.cut || reach.loss == 1 {
			continue
		}
		var fits rule
		if reach.limit > 0 {
			fits = atMost(reach.limit)
		}
		direct := all(fits, copyTo(receiver.portIndex()))
		shaped := direct
		if reach.pipe != nil {
			shaped = all(fits, copyTo(reach.pipe.entrance.Index))
		}
		heard := chance(1 - reach.loss)
		rules = append(rules, all(toMAC(expr.CmpOpEq, receiver.MAC), chance(1-math.Pow(reach.loss, float64(config.Tries))), shaped))
		switch others := toMAC(expr.CmpOpNeq, receiver.MAC); {
		case config.Deaf:
			rules = append(rules, all(toGroup(true), heard, shaped))
		case reach.pipe == nil:
			rules = append(rules, all(others, heard, direct))
		default:
			rules = append(rules, all(toGroup(true), heard, shaped), all(toGroup(false), others, heard, direct))
		}
	}
	return rules
}
