package demo

import (
	"context"
	"time"

	"meshd/internal/control"
	"meshd/internal/lab"
)

// The mesh is a ring, with a short and a long way from sender to receiver.
const (
	sender, receiver = 0, 3
	rate             = 50 // datagrams a second
)

var (
	names             = []string{"home", "barn", "mill", "school", "tower", "bridge", "chapel"}
	shortWay, longWay = []int{sender, 1, 2, receiver}, []int{sender, 4, 5, 6, receiver}
	ring              = append(lab.Path(shortWay...), lab.Path(longWay...)...)
)

// datagram is one of the sender's. Its arrival is zero until it has arrived.
type datagram struct{ sent, arrived time.Time }

// stage is a running ring on which the story can be played.
type stage interface {
	now() time.Time
	// pass lets time go by.
	pass(ctx context.Context, d time.Duration) error
	look(ctx context.Context, node int) (control.Snapshot, error)
	startTraffic() error
	// datagrams returns those sent since a moment, in order.
	datagrams(since time.Time) []datagram
	setBlackHole(node int, swallows bool) error
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}
