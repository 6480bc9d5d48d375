package daemon

import (
	"testing"
	"time"
)

func TestSurveysBackOffUntilOneSucceeds(t *testing.T) {
	l, failing := newFakeLoop(t), true
	var s *surveySchedule
	s = newSurveySchedule(l.clock, l.log, func() {
		if failing {
			s.BackOff()
		}
	})
	expectWait := func(want time.Duration) {
		t.Helper()
		if wait := l.clock.Deadline().Sub(l.clock.Now()); wait != want {
			t.Fatalf("the next survey is in %v, want %v", wait, want)
		}
		l.pass(want)
	}
	s.Soon()
	expectWait(surveyPause)
	expectWait(2 * surveyPause)
	failing = false
	expectWait(4 * surveyPause)
	expectWait(surveyPeriod)
	s.BackOff()
	expectWait(2 * surveyPause)
}
