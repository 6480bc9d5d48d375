package lab

import (
	"context"
	"fmt"
	"time"
)

// Await polls cond until it holds. It fails when timeout passes or ctx ends.
func Await(ctx context.Context, timeout time.Duration, cond func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	began := time.Now()
	for pause := time.Millisecond / 4; !cond(); pause = min(2*pause, 10*time.Millisecond) {
		select {
		case <-ctx.Done():
			return fmt.Errorf("gave up after %v: %w", time.Since(began).Round(time.Millisecond), ctx.Err())
		case <-time.After(pause):
		}
	}
	return nil
}
