// Package selection works out which interfaces the config's names and globs stand for.
package selection

import (
	"slices"

	"meshd/internal/kernel/rtnl"
	"meshd/internal/kernel/wifi"
)

// Selection is what a list of names and globs means on a host, at one moment.
type Selection struct {
	Links  []Link // each once, whether or not the mesh can run on it
	Misses []Miss
}

// Link is an interface that was selected.
type Link struct {
	rtnl.Link
	// InPlaceOf names its ports that were asked for, if it is a bridge or a bond that was not.
	// A port hands every frame to its master, so meshd would hear nobody there.
	InPlaceOf []string
}

// Select matches patterns against all of a host's interfaces.
func Select(patterns []string, all []rtnl.Link) Selection {
	all = slices.DeleteFunc(slices.Clone(all), func(l rtnl.Link) bool { return wifi.IsMonitorName(l.Name) })
	matched := func(l rtnl.Link) bool { return slices.ContainsFunc(patterns, l.Matches) }
	var s Selection
	for _, l := range all {
		if !matched(l) {
			continue
		}
		master := topMaster(l, all)
		i := slices.IndexFunc(s.Links, func(other Link) bool { return other.Link == master })
		if i < 0 {
			i, s.Links = len(s.Links), append(s.Links, Link{Link: master})
		}
		if !matched(master) {
			s.Links[i].InPlaceOf = append(s.Links[i].InPlaceOf, l.Name)
		}
	}
	spare := slices.DeleteFunc(slices.Clone(all), func(l rtnl.Link) bool { return matched(l) || !l.Ethernet })
	for _, pattern := range patterns {
		if !slices.ContainsFunc(all, func(l rtnl.Link) bool { return l.Matches(pattern) }) {
			s.Misses = append(s.Misses, Miss{Pattern: pattern, spare: spare})
		}
	}
	return s
}

// topMaster returns the interface on which l's frames arrive: l itself, its bond, or that bond's bridge.
func topMaster(l rtnl.Link, all []rtnl.Link) rtnl.Link {
	for range all { // the kernel allows no cycle, and the bound keeps a torn list from making one
		i := slices.IndexFunc(all, func(master rtnl.Link) bool { return master.Index == l.Master && master.TakesFrames() })
		if i < 0 {
			break
		}
		l = all[i]
	}
	return l
}
