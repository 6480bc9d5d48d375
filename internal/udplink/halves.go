package udplink

const (
	// maxWhole is the longest frame that goes in one datagram. A longer one goes in two halves.
	maxWhole = MaxDatagram - dataOverhead
	// MaxFrame is the longest frame that a link carries.
	MaxFrame = 2 * maxWhole

	// waitingHalves bounds a session's halves that wait for their other half.
	waitingHalves = 32
)

// reassembly has a slot for each of the latest frames that came in halves.
type reassembly [waitingHalves]struct {
	first uint64 // the counter of the frame's first half
	half  []byte // empty if the slot is free
}

func (s *Switch) sendFrame(open *session, frame []byte) {
	if len(frame) <= maxWhole {
		s.send(open, contentFrame, frame)
		return
	}
	s.send(open, contentFirstHalf, frame[:len(frame)/2])
	s.send(open, contentSecondHalf, frame[len(frame)/2:])
}

// onHalf takes the halves of a frame in either order. The window lets no counter through twice.
func (s *Switch) onHalf(open *session, counter uint64, which content, half []byte) {
	first := counter - uint64(which-contentFirstHalf)
	slot := &open.halves[first/2%waitingHalves]
	if len(slot.half) == 0 || slot.first != first {
		if len(slot.half) > 0 {
			s.drop(HalfLost)
		}
		slot.first, slot.half = first, append(slot.half[:0], half...)
		return
	}
	head, tail := slot.half, half
	if which == contentFirstHalf {
		head, tail = tail, head
	}
	s.joined, slot.half = append(append(s.joined[:0], head...), tail...), slot.half[:0]
	s.deliver(open.link, s.joined)
}
