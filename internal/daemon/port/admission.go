package port

import (
	"log/slog"

	"meshd/internal/wire"
)

// admit exempts the port's neighbours from its policer.
func (p *Port) admit(neighbors []wire.MAC) {
	restricted := p.policer.restricts()
	if p.policer.setNeighbors(neighbors); restricted {
		p.filterSocket()
	}
}

// reviewPolicer keeps the socket's filter in step with the policer, and logs the start and end of a flood.
func (p *Port) reviewPolicer() {
	restricted := p.policer.restricts()
	if p.policer.review(p.env.Clock.Now()) {
		p.filterSocket()
	}
	switch {
	case p.policer.restricts():
		p.policerTimer.Within(policerPeriod) // when a flood ends, no frame may come to prompt a review
		if !restricted {
			p.env.Log.Write(slog.LevelWarn, "strangers are flooding an interface, so most of their frames are ignored", p.link.attr())
		}
	case restricted:
		p.env.Log.Info("a flood has ended", p.link.attr())
	}
}

func (p *Port) filterSocket() {
	p.env.Log.Failure("cannot change a socket's filter", p.socket.Admit(p.policer.admission()), p.link.attr())
}
