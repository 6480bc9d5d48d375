package ledger

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"meshd/internal/wire"
)

// ErrClosed is what View returns after Close.
var ErrClosed = errors.New("the ledger is closed")

const maxDatagrams = 1024

// Config is what a Service needs.
type Config struct {
	Path string // of the file, in a directory that exists
	Self wire.NodeID
	// Bank holds this node's account, and gets the reports of consents that name
	// no bank. Zero means Self if Serve is set, and otherwise none.
	Bank  wire.NodeID
	Serve bool
	// Send hands over a datagram, to keep or to lose. It is called from the
	// Service's goroutine until Close returns, and must not block.
	Send func(to wire.NodeID, payload []byte)
	Log  *slog.Logger // may be nil
}

// Service runs a node's ledger. It is safe for concurrent use, and only View and Close wait.
type Service struct {
	ledger   *ledger // belongs to run
	wake     chan struct{}
	views    chan chan<- viewResult
	done     chan struct{}
	closeErr error // set before done is closed

	mu         sync.Mutex
	inbox      inbox
	overflowed uint64 // claims that the inbox had no room for
	busy       uint64 // datagrams likewise
	counters   Counters
	inquiry    inquiry
}

// inbox is what has come since run last looked.
type inbox struct {
	claims        map[consentKey]wire.Claim
	datagrams     []datagram
	role          *role
	want, closing bool
}

type datagram struct {
	from    wire.NodeID
	payload []byte
}

type role struct {
	bank  wire.NodeID
	serve bool
}

type viewResult struct {
	view View
	err  error
}

// Open checks the file, if there is one, and starts the Service. It writes
// nothing. The error for a file that must not be used wraps ErrDamaged or ErrNewer.
func Open(c Config) (*Service, error) {
	l, err := newLedger(time.Now(), c)
	if err != nil {
		return nil, err
	}
	s := &Service{ledger: l, wake: make(chan struct{}, 1), views: make(chan chan<- viewResult), done: make(chan struct{})}
	s.publish()
	go s.run()
	return s, nil
}

func (s *Service) post(change func(*inbox)) {
	s.mu.Lock()
	change(&s.inbox)
	s.mu.Unlock()
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Claim takes a destination's count. The claim's consent must not change afterwards.
func (s *Service) Claim(c wire.Claim) {
	key := keyOf(c.Consent)
	c.Payments = slices.Clone(c.Payments)
	s.post(func(in *inbox) {
		switch earlier, ok := in.claims[key]; {
		case in.claims == nil:
			in.claims = map[consentKey]wire.Claim{key: c}
		case !ok && len(in.claims) == maxReports:
			s.overflowed++
		case c.Delivered > earlier.Delivered:
			in.claims[key] = c
		}
	})
}

// Receive takes a copy of a datagram whose sender has been authenticated.
func (s *Service) Receive(from wire.NodeID, payload []byte) {
	s.post(func(in *inbox) {
		if len(in.datagrams) == maxDatagrams {
			s.busy++
			return
		}
		in.datagrams = append(in.datagrams, datagram{from, bytes.Clone(payload)})
	})
}

// Reconfigure changes Config's Bank and Serve.
func (s *Service) Reconfigure(bank wire.NodeID, serve bool) {
	s.post(func(in *inbox) { in.role = &role{bank, serve} })
}

// Balance returns the bank's last answer at once, and asks for another. It suits a metrics scrape.
func (s *Service) Balance() (last Balance) {
	s.post(func(in *inbox) { in.want, last = true, s.inquiry.balance(time.Now()) })
	return last
}

// Counters returns at once, and sends nothing.
func (s *Service) Counters() Counters {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.counters
	c.Events[ReportsOverflowed] += s.overflowed
	c.Events[Busy] += s.busy
	return c
}

// View returns the accounts. A node that is no bank first waits up to two seconds
// for a fresh balance, and then makes do with the last.
func (s *Service) View(ctx context.Context) (View, error) {
	reply := make(chan viewResult, 1)
	for views := s.views; ; views = nil {
		select {
		case views <- reply:
		case r := <-reply:
			return r.view, r.err
		case <-s.done:
			return View{}, ErrClosed
		case <-ctx.Done():
			return View{}, ctx.Err()
		}
	}
}

// Close writes every claim given so far, and stops the Service.
func (s *Service) Close() error {
	s.post(func(in *inbox) { in.closing = true })
	<-s.done
	return s.closeErr
}

func (s *Service) run() {
	defer close(s.done)
	l := s.ledger
	var viewers []chan<- viewResult
	for {
		var alarm <-chan time.Time
		if deadline := l.deadline(); !deadline.IsZero() {
			alarm = time.After(time.Until(deadline))
		}
		select {
		case <-s.wake:
		case <-alarm:
		case reply := <-s.views:
			viewers = append(viewers, reply)
			s.post(func(in *inbox) { in.want = true })
		}
		now := time.Now()
		if closing := s.collect(now); closing {
			s.closeErr = l.close(now)
			s.publish()
			return
		}
		l.tick(now)
		s.publish()
		if l.serve || !l.inquiry.open() {
			for _, reply := range viewers {
				view, err := l.view(time.Now())
				reply <- viewResult{view, err}
			}
			viewers = nil
		}
	}
}

// collect hands the inbox to the ledger.
func (s *Service) collect(now time.Time) (closing bool) {
	s.mu.Lock()
	in := s.inbox
	s.inbox = inbox{}
	s.mu.Unlock()
	if in.role != nil {
		s.ledger.reconfigure(now, in.role.bank, in.role.serve)
	}
	if in.want {
		s.ledger.wantBalance(now)
	}
	for _, d := range in.datagrams {
		s.ledger.receive(now, d.from, d.payload)
	}
	for _, c := range in.claims {
		s.ledger.reporter.claim(now, c)
	}
	return in.closing
}

func (s *Service) publish() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counters, s.inquiry = s.ledger.counters, s.ledger.inquiry
	s.counters.Unsettled = len(s.ledger.reporter.queue)
}
