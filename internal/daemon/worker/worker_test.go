package worker

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"meshd/internal/lab/labtest"
)

func TestOffloadedWorkFinishesOnTheLoop(t *testing.T) {
	woken := make(chan struct{}, 1)
	mailbox := NewMailbox(func() { woken <- struct{}{} })
	group, finished := NewGroup(mailbox, nil), false
	group.Offload(func() func() { return func() { finished = true } })
	if <-woken; finished {
		t.Error("the result was handled outside the loop")
	}
	if mailbox.Deliver(); !finished {
		t.Error("the result was not delivered")
	}
	group.Wait()
}

func TestAClosedMailboxHoldsNobodyUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		mailbox := NewMailbox(func() {})
		group := NewGroup(mailbox, nil)
		for range 2 * mailboxSize {
			group.Offload(func() func() { return func() {} })
		}
		synctest.Wait()
		mailbox.Close()
		group.Wait()
		if err := NewThrottle(mailbox).Call(t.Context(), func() {}); !errors.Is(err, ErrStopping) {
			t.Errorf("got %v", err)
		}
	})
}

func TestClientsGetOnlyAShareOfTheLoop(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const calls, cost = 5, 10 * time.Millisecond
		var mailbox *Mailbox
		mailbox = NewMailbox(func() { mailbox.Deliver() })
		throttle, began := NewThrottle(mailbox), time.Now()
		for range calls {
			labtest.Must(t, throttle.Call(t.Context(), func() { time.Sleep(cost) }))
		}
		if took, want := time.Since(began), (calls-1)*loopShare*cost+cost; took != want {
			t.Errorf("the calls took %v, want %v", took, want)
		}
	})
}

func TestALoopThatDoesNotAnswerIsBusy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := NewThrottle(NewMailbox(func() {})).Poll(ctx, func() bool { return true }); !errors.Is(err, ErrBusy) {
			t.Errorf("got %v", err)
		}
	})
}
