package metrics

import "meshd/internal/control"

func (s scrape) udp(udp *control.UDP) {
	if udp == nil {
		return
	}
	s.gauge("udp_links", "Links over UDP, whichever end dialled.")(float64(udp.Links))
	linked := s.gauge("udp_peer_up", "Whether there is a link to a peer that the config names.", "peer")
	for _, p := range udp.Peers {
		linked(truth(p.Linked), string(p.Peer))
	}
}
