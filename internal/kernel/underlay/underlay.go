// Package underlay finds the IP traffic that the mesh's own links are made of:
// the outer packets of each tunnel below a mesh interface. Routed into the mesh,
// they would be carried by themselves.
package underlay

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/selection"
)

// maxFlows bounds the rules, since a VXLAN learns its remotes from anyone.
const maxFlows = 128

// Flow picks some of this host's own packets. A field that is zero matches everything.
type Flow struct {
	Remote                netip.Addr
	Protocol              uint8
	LocalPort, RemotePort uint16
}

func (f Flow) compare(other Flow) int {
	return cmp.Or(f.Remote.Compare(other.Remote), cmp.Compare(f.Protocol, other.Protocol),
		cmp.Compare(f.LocalPort, other.LocalPort), cmp.Compare(f.RemotePort, other.RemotePort))
}

// Underlay is what lies below the mesh's interfaces at one moment.
type Underlay struct {
	Flows []Flow // sorted
	// Tunnels is set if there is any. Its flows may change with no notice from the kernel.
	Tunnels bool
	// Hidden names the taps and TUNs whose program this process may not inspect.
	Hidden []string
}

// Finder remembers the programs behind taps from one search to the next. It is not safe for concurrent use.
type Finder struct {
	programs map[int]program // by interface index
}

// Find searches the calling thread's network namespace, from the interfaces that
// the patterns select. Those that are down count too: a tunnel must not come up through the mesh.
// It also searches from the interfaces that lead to peers, the far ends of meshd's own links over UDP.
func (f *Finder) Find(patterns []string, peers ...netip.Addr) (Underlay, error) {
	conn, err := rtnl.Dial()
	if err != nil {
		return Underlay{}, err
	}
	defer conn.Close()
	s := search{conn: conn, known: f.programs, programs: map[int]program{}, visited: map[int]bool{}}
	if s.links, err = conn.Links([]string{"*"}); err != nil {
		return Underlay{}, err
	}
	for _, l := range selection.Select(patterns, s.links).Links {
		s.descend(l.Index)
	}
	for _, peer := range peers {
		s.descendTowards(peer)
	}
	if s.err != nil {
		return Underlay{}, s.err
	}
	f.programs = s.programs
	slices.SortFunc(s.found.Flows, Flow.compare)
	return s.found, nil
}

// search is one walk down from the mesh's interfaces.
type search struct {
	conn            *rtnl.Conn
	links           []rtnl.Link
	routes          rtnl.OthersRoutes // read when first needed
	known, programs map[int]program   // from the last search, and for the next
	visited         map[int]bool

	found Underlay
	err   error
}

// descend adds the flows of an interface, and of all that it sends through.
func (s *search) descend(ifindex int) {
	i := slices.IndexFunc(s.links, func(l rtnl.Link) bool { return l.Index == ifindex })
	if i < 0 || s.visited[ifindex] || s.links[i].Name == rtnl.UDPDeviceName { // the daemon knows its own sockets
		return
	}
	s.visited[ifindex] = true
	link := s.links[i]
	lower, err := s.conn.Lower(ifindex)
	s.note(err)
	for _, remote := range lower.Remotes {
		s.add(Flow{Remote: remote})
	}
	switch link.Kind {
	case "vxlan":
		s.found.Tunnels = true // it may have no remote yet
	case "wireguard":
		flows, err := wireGuardFlows(link)
		s.note(err)
		s.add(flows...)
	case "tuntap":
		s.addProgram(link)
	}
	s.descend(lower.Parent)
	for _, port := range s.links {
		if port.Master == ifindex {
			s.descend(port.Index)
		}
	}
}

func (s *search) addProgram(link rtnl.Link) {
	p, err := s.known[link.Index].inspect(link)
	s.note(err)
	s.programs[link.Index] = p
	if link.Carrier && len(p.descriptors) == 0 {
		s.found.Hidden = append(s.found.Hidden, link.Name)
	}
	s.add(p.flows...)
}

// add also follows each flow to the interface that it leaves by, which may be a tunnel in turn.
func (s *search) add(flows ...Flow) {
	s.found.Tunnels = true
	for _, flow := range flows {
		if len(s.found.Flows) == maxFlows || slices.Contains(s.found.Flows, flow) {
			continue
		}
		s.found.Flows = append(s.found.Flows, flow)
		s.descendTowards(flow.Remote)
	}
}

func (s *search) descendTowards(remote netip.Addr) {
	if s.routes == nil {
		var err error
		s.routes, err = s.conn.OthersRoutes()
		s.note(err)
	}
	for _, exit := range s.routes.Exits(remote) {
		s.descend(exit)
	}
}

// note passes over an interface that has gone during the search.
func (s *search) note(err error) {
	if !errors.Is(err, rtnl.ErrNoLink) {
		s.err = errors.Join(s.err, err)
	}
}
