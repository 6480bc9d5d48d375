package port

import (
	"slices"

	"meshd/internal/kernel/ether"
	"meshd/internal/proto"
	"meshd/internal/proto/output"
	"meshd/internal/wire"
)

// socketRounds is how many batches one turn of the loop takes from a socket.
const socketRounds = 8

// receive gives the node the frames that wait in the socket.
func (p *Port) receive() {
	env := p.env
	for range socketRounds {
		frames, err := p.socket.Read()
		if err != nil {
			p.fail(err)
		}
		if len(frames) == 0 {
			return
		}
		// A frame may ask which packets this node has seen, so the node must see those first.
		// Any that came before these frames are in the TUNs or the taps by now.
		if slices.ContainsFunc(frames, mayAskAboutPackets) {
			env.ReadTUNs()
		}
		env.Taps.Drain()
		full := len(frames) == ether.Batch
		if full {
			p.checkOverflow()
		}
		for _, frame := range frames {
			p.policer.count(frame.From)
			env.Node.Receive(env.Clock.Now(), p.link.station(frame.From), frame.Payload)
			if env.Node.Actions().Changed&output.Queues != 0 {
				env.Apply()
			}
		}
		env.Apply()
		p.reviewPolicer()
		if !full {
			return
		}
	}
}

func mayAskAboutPackets(frame wire.Envelope) bool {
	kind, _, _ := wire.Open(frame.Payload)
	return kind == wire.KindWatched
}

func (p *Port) checkOverflow() {
	if overflows := p.socket.Dropped(); overflows != p.overflows {
		p.overflows = overflows
		p.env.Node.CaptureLost(p.env.Clock.Now())
	}
}

// send sends those of the frames that are for this port. It returns how many
// the socket took charge of, which includes any that it dropped and counted.
func (p *Port) send(frames []output.Frame) (taken int) {
	for _, frame := range frames {
		if frame.To.Interface == p.link.id() {
			p.outgoing = append(p.outgoing, wire.Envelope{To: frame.To.MAC, Type: frame.Type, Payload: frame.Payload})
		}
	}
	if _, err := p.socket.Write(p.outgoing); err != nil {
		p.fail(err)
	} else {
		taken = len(p.outgoing)
	}
	clear(p.outgoing)
	p.outgoing = p.outgoing[:0]
	return taken
}

// observeEthernet shows the node a frame that the port's own tap captured.
func (p *Port) observeEthernet(c ether.Capture) {
	frame, ok := c.Envelope()
	var direction proto.Direction
	switch {
	case !ok:
		return
	case c.Direction == ether.Outgoing:
		direction = proto.Outgoing
	case c.Direction == ether.ToUs:
		direction = proto.Incoming
	case c.Direction == ether.ToOtherHost && p.wireless == nil:
		direction = proto.Overheard
	default:
		return
	}
	p.env.Node.Observe(p.env.Clock.Now(), p.link.id(), direction, frame)
}
