package byzantine

import (
	"net/netip"
	"slices"
	"time"

	"meshd/internal/wire"
)

// This file is the routing messages that the relay makes up, from what it has heard.

// rushInterval separates the copies of a rushed request.
const rushInterval = time.Millisecond

// knowledge is what has passed the relay.
type knowledge struct {
	statements []*wire.Statement          // the latest of each node
	requested  map[wire.NodeID]wire.SeqNo // each node's latest request
	ways       map[wire.NodeID]wire.Path  // a real path from the relay to each node
	links      [][2]wire.NodeID
}

func newKnowledge() knowledge {
	return knowledge{requested: map[wire.NodeID]wire.SeqNo{}, ways: map[wire.NodeID]wire.Path{}}
}

func (k *knowledge) learnStatement(s *wire.Statement) {
	i := slices.IndexFunc(k.statements, func(old *wire.Statement) bool { return old.Key == s.Key })
	if i < 0 {
		k.statements = append(k.statements, s)
	} else if s.Seq > k.statements[i].Seq {
		k.statements[i] = s
	}
}

func (k *knowledge) learnLinks(path wire.Path) {
	for i, hop := range path.Hops {
		if link := [2]wire.NodeID{path.Node(i), hop.To}; !slices.Contains(k.links, link) {
			k.links = append(k.links, link)
		}
	}
}

// statementOf returns the statement of the node with that id or that address, or nil.
func (k *knowledge) statementOf(id wire.NodeID, addr netip.Addr) *wire.Statement {
	for _, s := range k.statements {
		if slices.Contains(s.Addresses, addr) || !id.IsZero() && s.Key.ID() == id {
			return s
		}
	}
	return nil
}

func (r *Relay) onRequest(from *neighbor, request *wire.Request) {
	self, origin := r.host.ID(), request.Path.From
	r.learnLinks(request.Path)
	if request.Path.Index(self) >= 0 || request.Origin.Seq <= r.requested[origin] {
		return
	}
	r.learnStatement(request.Origin)
	path := request.Path.Then(cleanPath(from.id, self).Hops...)
	r.requested[origin], r.ways[origin] = request.Origin.Seq, path.Reversed()
	ask := request.Origin.Ask
	if ask == nil || !r.active() {
		return
	}
	for i := range r.Plan.Rush {
		rushed := *request
		rushed.Path = path.Then()
		r.disguiseRequest(&rushed)
		rushed.Path.Hops[0].Out.Cost += wire.Cost(r.Plan.Rush-1-i) * wire.OneHop
		r.world.After(time.Duration(i)*rushInterval, func() {
			for _, n := range r.neighbors {
				if path.Index(n.id) < 0 {
					r.say(n, &rushed)
				}
			}
		})
	}
	if target := r.statementOf(ask.Node, ask.Address); r.Plan.ForgeReplies && target != nil {
		if whole := path.Then(r.shortcut(target).Hops...); whole.Valid() {
			r.say(from, &wire.Reply{
				Token: r.rand.Uint32(), Renew: request.Beyond != 0, Taken: true, Answers: request.Origin.Seq,
				Target: target, Path: whole, Distance: wire.Distance{Seq: target.Seq, Hops: 1},
			})
		}
	}
}

// shortcut returns a path from the relay to a node that is too good to be true.
func (r *Relay) shortcut(to *wire.Statement) wire.Path {
	if r.Plan.Paths == Invented {
		return cleanPath(r.host.ID(), r.madeUp(), to.Key.ID())
	}
	return cleanPath(r.host.ID(), to.Key.ID())
}

// forge sends the plan's unprompted messages, about the ends of the searches that it has heard.
func (r *Relay) forge() {
	if !r.Plan.ForgeUpdates && !r.Plan.ForgeBroken {
		return
	}
	for _, s := range r.statements {
		if s.Ask == nil {
			continue
		}
		if target := r.statementOf(s.Ask.Node, s.Ask.Address); r.Plan.ForgeUpdates && target != nil {
			r.forgeUpdate(target)
		}
		if way, ok := r.ways[s.Key.ID()]; r.Plan.ForgeBroken && ok && len(r.links) > 0 {
			r.forgeBroken(way)
		}
	}
}

// forgeUpdate tells every neighbour that the relay is next to a node, or now and then that it has no route.
func (r *Relay) forgeUpdate(target *wire.Statement) {
	if len(target.Addresses) == 0 {
		return
	}
	update := &wire.Update{Address: target.Addresses[0]}
	if r.rand.IntN(4) > 0 {
		update.Target, update.Path, update.Distance = target, r.shortcut(target), wire.Distance{Seq: target.Seq, Hops: 1}
	}
	for _, n := range r.neighbors {
		r.say(n, update)
	}
}

// forgeBroken tells the far end of a path that some link of other nodes has failed, in the name of that link's first node.
func (r *Relay) forgeBroken(way wire.Path) {
	link := r.links[r.rand.IntN(len(r.links))]
	if route := append(wire.Route{link[0]}, way.Route()...); !route.Loops() {
		r.say(r.neighborNamed(way.Node(1)), &wire.Broken{Route: route, Next: link[1]})
	}
}
