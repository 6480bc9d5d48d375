package route

import "meshd/internal/wire"

// The node before a relay can see it forward, and so disprove a rumour. Others cannot. So what
// they have heard keeps a route from moving to the relay, but never moves one away from it.

// rumoured reports whether the node that hop i leads to is rumoured at the node before it; or, if the policy goes by that too, here or at the node after it.
func (p Policy) rumoured(path wire.Path, i int) bool {
	if path.Hops[i].Out.Rumoured || p.Rumoured == nil {
		return path.Hops[i].Out.Rumoured
	}
	return p.Rumoured(path.Hops[i].To) || i+1 < len(path.Hops) && path.Hops[i+1].Back.Rumoured
}

// forRouteInUse returns the policy without the rumours that nobody could disprove.
func (p Policy) forRouteInUse() Policy {
	p.Rumoured = nil
	return p
}

// suspect reports whether one of a path's first relays is rumoured, or is rated below the required trust.
func (p Policy) suspect(path wire.Path, relays int) bool {
	for i := range relays {
		if p.rumoured(path, i) || path.Hops[i].Out.Trust < p.Required {
			return true
		}
	}
	return false
}

// blameless reports whether a path is trusted, but for its own failures.
func (p Policy) blameless(path wire.Path) bool {
	p.History = nil
	return p.Trusted(path)
}

// Reputable reports whether a path is worth a repair's fetch. Where the policy goes by rumours, one rules it
// out: the path is often just another way to the same relay, through a node that has yet to find it out.
func (p Policy) Reputable(path wire.Path) bool {
	return p.Trusted(path) && (p.Rumoured == nil || !p.suspect(path, len(path.Hops)-1))
}

// Disreputable reports whether the policy goes by rumours, and a path that is in use has a relay that is rumoured or distrusted.
func (p Policy) Disreputable(path wire.Path) bool {
	return p.Rumoured != nil && (!p.blameless(path) || p.forRouteInUse().suspect(path, len(path.Hops)-1))
}
