package control

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"meshd/internal/proto"
)

// StatusText lays out the status for a person to read.
func (s Snapshot) StatusText() string {
	var b strings.Builder
	field := func(name string, values ...string) {
		for _, value := range values {
			b.WriteString(wrap(fmt.Sprintf("%-12s", name), value))
			name = ""
		}
	}
	status := s.Status
	field("Node", status.ID.String())
	if status.Name != "" {
		field("Name", string(status.Name))
	}
	field("Addresses", each(status.Addresses, netip.Addr.String)...)
	if status.TUN != "" { // a released daemon does not say
		field("TUN", status.TUN)
	}
	field("Resolver", status.resolverLines()...)
	field("Version", status.Version)
	field("Uptime", (time.Duration(status.UptimeSeconds) * time.Second).String())
	field("Mesh", choose(status.Closed, "closed by a mesh key", "open to anyone in range"))
	field("Interfaces", each(status.Interfaces, Interface.text)...)
	if len(status.Interfaces) == 0 {
		field("Interfaces", "none in use")
	}
	field("Radios", each(status.Radios, Radio.text)...)
	field("UDP", status.UDP.lines()...)
	field("Neighbours", strconv.Itoa(status.Neighbors))
	field("Routes", strconv.Itoa(status.Routes))
	relaying := append([]string{choose(status.Relaying, "yes", "no")}, status.NotRelaying...)
	for _, f := range status.Forwarding {
		if !f.ByKernelAlone() && !slices.Contains(relaying, f.Text()) {
			relaying = append(relaying, f.Text())
		}
	}
	field("Relaying", relaying...)
	field("Announcing", each(status.Announced, netip.Prefix.String)...)
	field("Withheld", each(status.Withheld, Withheld.text)...)
	field("Uplink", status.uplinkLines()...)
	field("Gateway", status.gatewayLines()...)
	field("Groups", each(status.Groups, netip.Addr.String)...)
	field("Blamed", each(status.BlamedLinks, BlamedLink.text)...)
	if status.ClonedKey {
		field("Cloned key", "another node has this node's key; stop one of them, delete its state directory, and start it again")
	}
	for _, warning := range status.Warnings {
		field("Warning", warning)
	}
	return b.String()
}

func (i Interface) text() string {
	return fmt.Sprintf("%s: %s, %v, MTU %d", i.Name, i.Mode, i.MAC, i.MTU) + choose(i.Monitor != "", ", monitor "+i.Monitor, "") +
		choose(len(i.InPlaceOf) > 0, ", in place of its "+choose(len(i.InPlaceOf) > 1, "ports ", "port ")+strings.Join(i.InPlaceOf, ", "), "")
}

func (w Withheld) text() string { return w.Prefix.String() + " is not announced: " + w.Reason }

func (l BlamedLink) text() string {
	return fmt.Sprintf("%s to %s delivers %s", Peer{l.From, l.FromName}.label(), Peer{l.To, l.ToName}.label(), percent(float64(l.Delivery))) +
		choose(l.Excused, " (excused)", "")
}

// NeighborsText lays out the neighbours for a person to read.
func (s Snapshot) NeighborsText() string {
	switch {
	case len(s.Status.Interfaces) == 0 && len(s.Neighbors) == 0:
		return "No neighbours, since no interface is in use. \"meshd status\" says why.\n"
	case len(s.Neighbors) == 0:
		return "No neighbours yet. Check that meshd runs on a node in range, and that both are on the same\n" +
			"channel and network, with the same mesh_key_file or none.\n"
	}
	var t table
	t.add("", "NEIGHBOUR", "ADDRESS", "INTERFACE", "LINK", "TRUST", "VERDICT", "OVERHEARING")
	for _, n := range s.Neighbors {
		address := "-"
		if len(n.Addresses) > 0 && n.Addresses[0].Is4() {
			address = n.Addresses[0].String()
		}
		t.add(n.note(), Peer{n.ID, n.Name}.label(), address, n.Interface, choose(n.Up, percent(n.LinkQuality), "down"),
			fmt.Sprintf("%.2f", n.Trust), string(n.Verdict), choose(n.Overhearing, "yes", "no"))
	}
	return t.text(columnGap)
}

// note says what is out of the ordinary, then how fast the link is, and how the neighbour stands in the community.
func (n Neighbor) note() string {
	var notes []string
	note := func(applies bool, text string) {
		if applies {
			notes = append(notes, text)
		}
	}
	note(n.Endpoint.IsValid(), "at "+n.Endpoint.String())
	note(n.Probation, "on probation")
	note(n.Rumoured, "said to drop packets")
	note(!n.Relaying, "does not relay")
	note(n.Data.Dropped > 0, n.Data.text("data"))
	note(n.Control.Dropped > 0, n.Control.text("control"))
	note(n.SignalDBm != 0, fmt.Sprintf("signal %d dBm", n.SignalDBm))
	note(n.MTU < proto.MTU, fmt.Sprint("MTU ", n.MTU))
	return strings.Join(notes, "; ") + "\n" + n.performanceText() + "\n" + n.standing()
}

func (n Neighbor) standing() string {
	text := choose(n.Exempt, "friend, always served", "friend")
	if n.Foe {
		text = choose(n.Refused, "foe, refused: ", "foe, still served: ") + n.FoeBecause
	}
	text += choose(n.RefusesUs, "; refuses this node", choose(n.Busy, "; asks this node to go round it", ""))
	text += fmt.Sprint("; credits ", n.Credits) + choose(n.CreditLimit > 0, fmt.Sprint(" of ", n.CreditLimit), "")
	return text + fmt.Sprintf("; factor %d; power %d mW", n.Factor, n.PowerMW)
}

func (t Tally) text(traffic string) string {
	return fmt.Sprintf("seen to forward %d of %d %s packets", t.Forwarded, t.Forwarded+t.Dropped, traffic)
}

func percent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }

func choose(first bool, a, b string) string {
	if first {
		return a
	}
	return b
}

type printable interface {
	netip.Addr | netip.Prefix | Peer | Interface | Radio | Withheld | BlamedLink
}

func each[T printable](items []T, text func(T) string) []string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = text(item)
	}
	return texts
}
