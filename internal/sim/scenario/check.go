package scenario

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"meshd/internal/proto/strategies"
)

// These limits bound the memory of one run.
const (
	maxPackets  = 2_000_000
	maxLinks    = 200_000   // counting each direction
	maxRequests = 5_000_000 // of Ad hoc-VCG, in which every node may repeat every link
	maxLegs     = 2_000_000
	maxListed   = 1000 // nodes with a directory, of which each takes about 4 kB for every other
)

// check completes a draft, and judges the keys that depend on each other.
func (l *loader) check(d *draft) error {
	for _, step := range []func(*draft) error{l.checkTopology, l.checkDirectory, l.checkTraffic, l.checkAttackers, l.checkProtocol} {
		if err := step(d); err != nil {
			return err
		}
	}
	return nil
}

// blame places a mistake at the first of the keys that was written, or at a flag that set any.
func (l *loader) blame(d *draft, keys, advice string) error {
	var found *entry
	for key := range strings.FieldsSeq(keys) {
		if e, ok := d.written[key]; ok && (found == nil || strings.HasPrefix(e.place, "--")) {
			found = &e
		}
	}
	if found == nil {
		return fmt.Errorf("%s: %s", l.file, advice)
	}
	return found.fault(errors.New(advice))
}

func (l *loader) checkTopology(d *draft) error {
	t := &d.Topology
	if d.graph == "" {
		covered := min(1, math.Pi*t.Range*t.Range/(t.Side*t.Side))
		if d.links = float64(t.Nodes*(t.Nodes-1)) * covered; d.links > maxLinks {
			return l.blame(d, "topology.nodes", fmt.Sprintf("that makes about %.0f links and the limit is %d, so use fewer nodes or a larger topology.side", d.links, maxLinks))
		}
		if legs := float64(t.Nodes) * d.Duration.Seconds() * t.Speed / t.Side; legs > maxLegs {
			return l.blame(d, "topology.speed", "the nodes would cross the field too often; use a larger topology.side or a shorter duration")
		}
		return nil
	}
	for _, key := range strings.Fields("nodes side range movement speed pause loss") {
		if _, ok := d.written["topology."+key]; ok {
			return l.blame(d, "topology."+key, "it describes a field, so it cannot go with topology.graph")
		}
	}
	path := d.graph
	if !filepath.IsAbs(path) && !strings.HasPrefix(d.written["topology.graph"].place, "--") {
		path = filepath.Join(filepath.Dir(l.file), path)
	}
	if l.graphs[path] == nil {
		data, err := readAtMost(path, maxGraphFile)
		if err != nil {
			return d.written["topology.graph"].fault(err)
		}
		if l.graphs[path], err = ParseGraph(path, data); err != nil {
			return err
		}
		for _, note := range l.graphs[path].Notes {
			l.Notes = append(l.Notes, path+": "+note)
		}
	}
	*t = Topology{Graph: l.graphs[path], Nodes: len(l.graphs[path].Nodes)}
	d.links = float64(len(t.Graph.Links))
	return nil
}

func (l *loader) checkDirectory(d *draft) error {
	fits := d.Topology.Nodes <= maxListed
	if _, ok := d.written["directory"]; !ok {
		d.Directory = fits
	}
	if d.Directory && !fits {
		return l.blame(d, "directory", fmt.Sprintf("the simulator has room for the directories of at most %d nodes", maxListed))
	}
	return nil
}

// numbers finds the nodes that a key names.
func (l *loader) numbers(d *draft, key string, names []string) (nodes []int, err error) {
	for _, name := range names {
		if g := d.Topology.Graph; g != nil {
			n, err := g.find(name)
			if nodes = append(nodes, n); err != nil {
				return nil, l.blame(d, key, err.Error())
			}
			continue
		}
		n, err := strconv.Atoi(name)
		plainNumber := err == nil && strconv.Itoa(n) == name
		if nodes = append(nodes, n); !plainNumber || n < 0 || n >= d.Topology.Nodes {
			return nil, l.blame(d, key, fmt.Sprintf("%.60q is no node; those of the field are numbered 0 to %d", name, d.Topology.Nodes-1))
		}
	}
	return nodes, nil
}

func (l *loader) checkTraffic(d *draft) error {
	t := &d.Traffic
	if _, ok := d.written["traffic.pairs"]; ok && d.flows != nil {
		return l.blame(d, "traffic.pairs", "it cannot go with traffic.flows, which names the pairs")
	}
	for _, names := range d.flows {
		ends, err := l.numbers(d, "traffic.flows", names)
		if err != nil {
			return err
		}
		if ends[0] == ends[1] {
			return l.blame(d, "traffic.flows", fmt.Sprintf("%.60q and %.60q are the same node", names[0], names[1]))
		}
		t.Flows, t.Pairs = append(t.Flows, [2]int(ends)), len(d.flows)
	}
	if t.AckSize > 0 && t.AckSize < 16 {
		return l.blame(d, "traffic.ack_size", "it must be at least 16, or 0 for no acknowledgements")
	}
	if least := t.Start + t.Spread + Drain; d.Duration <= least {
		return l.blame(d, "duration traffic.start traffic.spread",
			fmt.Sprintf("a run must last longer than traffic.start, traffic.spread and %v to drain, which add up to %v", Drain, least))
	}
	each := t.Rate * (d.Duration - t.Start).Seconds()
	if t.Count > 0 {
		each = min(each, float64(t.Count))
	}
	if all := each * float64(t.Pairs); all > maxPackets {
		return l.blame(d, "traffic.rate duration traffic.pairs", fmt.Sprintf("the flows would send %.0f packets, and the limit is %d", all, maxPackets))
	}
	return nil
}

func (l *loader) checkAttackers(d *draft) (err error) {
	a := &d.Attackers
	if _, ok := d.written["attackers.count"]; ok && len(d.attackers) > 0 {
		return l.blame(d, "attackers.count", "it cannot go with attackers.nodes, which names them")
	}
	if a.Count > d.Topology.Nodes {
		return l.blame(d, "attackers.count", fmt.Sprintf("there are only %d nodes", d.Topology.Nodes))
	}
	// Whoever names one kind means none of the others.
	kinds, named := map[string]*float64{"attackers.black": &a.Black, "attackers.gray": &a.Gray, "attackers.modify": &a.Modify}, false
	for key := range kinds {
		named = named || d.written[key].key != ""
	}
	for key, share := range kinds {
		if named && d.written[key].key == "" {
			*share = 0
		}
	}
	if a.Black+a.Gray+a.Modify == 0 {
		return l.blame(d, "attackers.black attackers.gray attackers.modify", "at least one kind of attacker needs a share above 0")
	}
	a.Nodes, err = l.numbers(d, "attackers.nodes", d.attackers)
	if len(slices.Compact(slices.Sorted(slices.Values(a.Nodes)))) < len(a.Nodes) {
		return l.blame(d, "attackers.nodes", "it names one node twice")
	}
	a.Count = max(a.Count, len(a.Nodes))
	return err
}

func (l *loader) checkProtocol(d *draft) error {
	ns3 := d.Radio.Model == NS3
	switch {
	case !ns3 && (d.Protocol == AODV || d.Protocol == OLSR):
		return l.blame(d, "protocol", `that protocol is ns-3's own, so add "--radio ns3", or choose another variant with --variant`)
	case ns3 && !slices.Contains([]float64{1, 2, 5.5, 11}, d.Radio.BitRate):
		return l.blame(d, "radio.bit_rate", "on ns-3 it must be one of 802.11b's rates: 1, 2, 5.5 or 11")
	case ns3 && d.Topology.Graph.shaped():
		return l.blame(d, "radio.model", `ns-3 cannot give a link its own "bit_rate" or "delay_ms", as the graph does; use the radio "builtin", or take those out`)
	case d.Protocol == VCG && d.Attackers.Count > 0:
		return l.blame(d, "protocol", "that baseline only measures discovery, and takes no attackers")
	case d.Protocol == VCG && d.links*float64(d.Topology.Nodes)*float64(d.Traffic.Pairs) > maxRequests:
		return l.blame(d, "protocol", fmt.Sprintf("it might send over %d requests; use fewer nodes, links or flows", maxRequests))
	case !d.Watch && (d.Meshd.Default.Strategy != strategies.Trusted || len(d.Meshd.Classes) > 0):
		return l.blame(d, "watch", `only plain packets can go unwatched, so it needs the strategy "trusted" and no class`)
	case len(d.Meshd.Addresses) > 0 || len(d.Meshd.Announced()) > 0 || d.Meshd.Prefix4 != netip.MustParsePrefix("10.77.0.0/16"):
		return fmt.Errorf("%s: the simulator gives each node its address, so leave addresses, announce, share_uplink and ipv4_prefix out of meshd's settings", l.file)
	}
	return nil
}
