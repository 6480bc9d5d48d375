package daemon

import (
	"sync"
	"time"

	"meshd/internal/daemon/worker"
	"meshd/internal/proto"
	"meshd/internal/proto/clock"
)

// savePause is the least time between two saves, so that an SD card is not worn out.
const savePause = 10 * time.Minute

// saver hands the node's state to a goroutine that waits for the disk.
type saver struct {
	clock    *clock.Clock
	warnings *warnings
	state    func(now time.Time) proto.Saved

	timer     *clock.Timer
	saved     time.Time
	unwritten chan proto.Saved // holds only the latest
	writer    sync.WaitGroup
	lastErr   error // belongs to the writer until it has ended
}

// startSaver starts the goroutine that passes each state to write. It runs until close.
func startSaver(
	c *clock.Clock, mailbox *worker.Mailbox, w *warnings, state func(time.Time) proto.Saved, write func(proto.Saved) error,
) *saver {
	s := &saver{clock: c, warnings: w, state: state, unwritten: make(chan proto.Saved, 1)}
	s.timer = c.NewTimer(s.save)
	s.writer.Go(func() {
		for saved := range s.unwritten {
			err := write(saved)
			s.lastErr = err
			mailbox.Post(func() { s.noteSaved(err) })
		}
	})
	return s
}

// close saves once more, waits for the disk, and returns the last write's error. The mailbox must be closed first.
func (s *saver) close() error {
	if !s.saved.IsZero() { // a node that has never saved never ran, and has nothing new
		s.save()
	}
	close(s.unwritten)
	s.writer.Wait()
	return s.lastErr
}

// soon has the state saved as early as savePause allows.
func (s *saver) soon() {
	if s.saved.IsZero() {
		s.timer.Within(0)
	} else {
		s.timer.Within(savePause - s.clock.Now().Sub(s.saved))
	}
}

func (s *saver) save() {
	s.saved = s.clock.Now()
	select {
	case <-s.unwritten:
	default:
	}
	s.unwritten <- s.state(s.clock.Now())
}

func (s *saver) noteSaved(err error) {
	if err == nil {
		s.warnings.set(aboutKey) // saving the state also writes a key that could not be written before
		s.warnings.set(aboutDisk)
		return
	}
	s.warnings.set(aboutDisk, err.Error())
	s.soon()
}
