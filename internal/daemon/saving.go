package daemon

import (
	"sync"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/clock"
	"meshd/internal/state"
)

// savePause spares an SD card.
const savePause = 10 * time.Minute

// saving hands the node's state to a goroutine that waits for the disk.
type saving struct {
	unwritten chan proto.Saved // holds only the latest
	saveTimer *clock.Timer
	saved     time.Time
}

func (d *daemon) startSaving(dir *state.Dir) {
	d.unwritten = make(chan proto.Saved, 1)
	d.saveTimer = d.chores.NewTimer(d.save)
	var writer sync.WaitGroup
	var lastErr error
	writer.Go(func() {
		for saved := range d.unwritten {
			err := dir.Save(saved)
			lastErr = err
			d.mailbox.post(func() { d.noteSaved(err) })
		}
	})
	d.atExit(func() error {
		if !d.saved.IsZero() { // else the node never ran
			d.save()
		}
		close(d.unwritten)
		writer.Wait()
		d.log.failure("the state was not saved", lastErr)
		return nil
	})
}

func (d *daemon) saveSoon() {
	if d.saved.IsZero() {
		d.saveTimer.Within(0)
	} else {
		d.saveTimer.Within(savePause - d.now.Sub(d.saved))
	}
}

func (d *daemon) save() {
	d.saved = d.now
	select {
	case <-d.unwritten:
	default:
	}
	d.unwritten <- d.node.Save(d.now)
}

func (d *daemon) noteSaved(err error) {
	if err == nil {
		d.warn(aboutKey) // a key that was not saved goes with the state
		d.warn(aboutDisk)
		return
	}
	d.warn(aboutDisk, err.Error())
	d.saveSoon()
}
