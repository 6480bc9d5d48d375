package control

import (
	"fmt"
	"strconv"
	"strings"

	"meshd/internal/proto/strategies"
)

// RoutesText lays out the routes for a person to read. What is said of a route
// as a whole goes below its last path.
func (s Snapshot) RoutesText() string {
	if len(s.Routes) == 0 {
		return "No routes. meshd finds one when a packet needs it, so try to ping another node.\n"
	}
	var t table
	t.add("", "DESTINATION", "CLASS", "NEXT HOP", "HOPS", "TRUST", "USE")
	for _, r := range s.Routes {
		destination, class := r.Destination, r.Class
		for i, p := range r.Paths {
			notes := p.notes(r)
			if i == len(r.Paths)-1 {
				notes = append(notes, r.notes()...)
			}
			use := choose(p.Active, choose(r.Encrypted, "encrypted", choose(r.Wrapped, "wrapped", "active")), "spare")
			t.add(strings.Join(notes, "\n"), destination, class, Peer{p.NextHop, p.NextHopName}.label(),
				strconv.Itoa(p.Hops), fmt.Sprintf("%.2f", p.Trust), use)
			destination, class = "", ""
		}
	}
	return t.text(t.widths[0] + t.widths[1] + 3*columnGap)
}

func (p Path) notes(r Route) (notes []string) {
	if len(p.Nodes) > 1 && r.Split == nil {
		rest := make([]Peer, len(p.Nodes))
		for i, id := range p.Nodes {
			if rest[i].ID = id; i < len(p.Names) {
				rest[i].Name = p.Names[i]
			}
		}
		notes = append(notes, "then "+briefly(rest[1:]))
	}
	if r.Strategy == strategies.Reliable && p.Hops > 1 {
		notes = append(notes, fmt.Sprintf("r_cum %d, PRF %.1f", p.Reliability, p.PRF))
	}
	return notes
}

// notes names any strategy but the usual one.
func (r Route) notes() []string {
	switch {
	case r.Strategy == strategies.Reliable:
		return []string{fmt.Sprintf("reliable: %d unacknowledged", r.Waiting)}
	case r.Price != nil:
		return []string{fmt.Sprintf("priced: the path costs %d, a packet at most %d", r.Price.Cost, r.Price.Ceiling)}
	case r.Split != nil:
		return []string{
			"split: " + choose(r.Split.Disjoint, "the two paths are disjoint", "the two paths share relays"),
			"managers " + briefly(r.Split.Managers), "forward " + briefly(r.Split.Forward), "return " + briefly(r.Split.Return),
		}
	case r.Strategy != strategies.Trusted && r.Strategy != "":
		return []string{string(r.Strategy)}
	default:
		return nil
	}
}
