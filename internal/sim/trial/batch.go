package trial

import (
	"context"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"meshd/internal/sim/scenario"
)

// Batch runs every case of a scenario with every seed.
type Batch struct {
	Program string // the ns-3 radio, if any case needs it
	Jobs    int    // how many runs go at once
	// Progress is told what share of the virtual time has passed. Calls do not overlap.
	Progress func(share float64)
}

// Run returns the results for each case, in the order of the seeds.
func (b Batch) Run(ctx context.Context, s *scenario.Scenario) ([][]Result, error) {
	var mutex sync.Mutex
	var done, all int
	for _, c := range s.Cases {
		all += len(s.Seeds) * int((c.Duration+time.Second-1)/time.Second)
	}
	progress := func() {
		mutex.Lock()
		defer mutex.Unlock()
		done++
		b.Progress(float64(done) / float64(all))
	}
	group, runs := errgroup.WithContext(ctx)
	group.SetLimit(b.Jobs)
	results := make([][]Result, len(s.Cases))
	for i, c := range s.Cases {
		results[i] = make([]Result, len(s.Seeds))
		for j, seed := range s.Seeds {
			group.Go(func() (err error) {
				if runs.Err() != nil {
					return runs.Err()
				}
				if results[i][j], err = (Trial{c.Setup, seed, b.Program, progress}).Run(runs); err != nil {
					return fmt.Errorf("%s, variant %s, seed %d: %w", s.Name, c.Variant, seed, err)
				}
				return nil
			})
		}
	}
	return results, group.Wait()
}
