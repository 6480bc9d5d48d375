package daemon

import (
	"time"

	"meshd/internal/daemon/eventlog"
	"meshd/internal/proto/clock"
)

const (
	// surveyDelay lets a burst of changes to the host end before a survey looks at them.
	surveyDelay = 20 * time.Millisecond
	// surveyPause, between two surveys, bounds the cost when another program keeps undoing meshd's settings.
	surveyPause = 250 * time.Millisecond
	// surveyPeriod finds the changes that the kernel does not announce.
	surveyPeriod = 30 * time.Second
)

// surveySchedule decides when the host is next surveyed: compared with what it should be, and repaired.
type surveySchedule struct {
	clock  *clock.Clock
	log    *eventlog.Log
	survey func()

	timer    *clock.Timer
	last     time.Time
	failures int // since the last survey in which nothing failed
}

func newSurveySchedule(c *clock.Clock, log *eventlog.Log, survey func()) *surveySchedule {
	s := &surveySchedule{clock: c, log: log, survey: survey, last: c.Now()}
	s.timer = c.After(surveyPeriod, s.runNow)
	return s
}

// Soon asks for a survey because something has changed.
func (s *surveySchedule) Soon() {
	s.timer.Within(max(surveyDelay, surveyPause-s.clock.Now().Sub(s.last)))
}

// BackOff asks for a survey because something has failed. Each failure doubles the wait, since the cause may last.
func (s *surveySchedule) BackOff() {
	const mostDoublings = 7
	s.failures++
	s.timer.Within(surveyPause << min(s.failures, mostDoublings))
}

// Retry logs a failure, and calls BackOff.
func (s *surveySchedule) Retry(message string, err error) {
	s.log.Failure(message, err)
	s.BackOff()
}

func (s *surveySchedule) runNow() {
	before := s.failures
	s.last = s.clock.Now()
	s.timer.Set(surveyPeriod)
	s.survey()
	if s.failures == before {
		s.failures = 0
	}
}
