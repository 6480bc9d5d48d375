package selection

import (
	"slices"
	"strings"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/wifi"
	"meshd/internal/spelling"
)

// Miss is a name or a glob that matches no interface.
type Miss struct {
	Pattern string
	spare   []rtnl.Link // those that could carry the mesh, and that no pattern matches
}

// Radios tells Wi-Fi interfaces from others, as wifi.Client does.
type Radios interface {
	Lookup(index int) (wifi.Interface, error)
}

// How the kernel, udev and the guides to 802.11s begin an interface's name.
var (
	wirelessPrefixes = []string{"wl", "wifi", "ath", "mesh"}
	wiredPrefixes    = []string{"eth", "en"}
)

// Hint returns "; did you mean wlp3s0?", to follow a sentence about the miss, or nothing if no interface is likely.
func (m Miss) Hint(radios Radios) string {
	if likely := m.likely(radios); likely != "" {
		return "; did you mean " + likely + "?"
	}
	return ""
}

// likely looks first among the interfaces of the kind that the pattern suggests,
// since wlan0 is nearer in spelling to lan0 than to wlp3s0.
func (m Miss) likely(radios Radios) string {
	pattern := strings.ToLower(m.Pattern)
	var all, sameKind []string
	for _, l := range m.spare {
		_, err := radios.Lookup(l.Index)
		wireless := err == nil || strings.HasPrefix(l.Name, "wl")
		wired := !wireless && beginsWithAny(l.Name, wiredPrefixes)
		if wireless && beginsWithAny(pattern, wirelessPrefixes) || wired && beginsWithAny(pattern, wiredPrefixes) {
			sameKind = append(sameKind, l.Name)
		}
		all = append(all, l.Name)
	}
	if near := spelling.Closest(pattern, sameKind); near != "" {
		return near
	}
	if len(sameKind) == 1 {
		return sameKind[0]
	}
	return spelling.Closest(pattern, all)
}

func beginsWithAny(name string, prefixes []string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
}
