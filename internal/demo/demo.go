// Package demo shows a mesh routing around a black hole. One story is played on
// either of two stages: real daemons in a lab, or the simulator.
package demo

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"meshd/internal/lab"
	"meshd/internal/lab/netns"
)

// MaxStay bounds the traffic of a demo that somebody forgot.
const MaxStay = 4 * time.Hour

// Options vary the demo.
type Options struct {
	// Stay is how long the mesh is kept up after the story.
	Stay time.Duration
	// Port is where, on the loopback, the sender's pages are served meanwhile. 0 is any free one.
	Port uint16
	// Simulate chooses the simulator.
	Simulate bool
}

// ExitCode is the error of a demo that failed in another process, which has already said why.
type ExitCode int

func (c ExitCode) Error() string { return fmt.Sprintf("the demo ended with exit code %d", int(c)) }

// Run plays the demo, and fails unless the mesh recovers. This program must be
// meshd: Run starts it as the daemons, and may run it again in a user namespace.
func Run(ctx context.Context, out *os.File, options Options) error {
	err := run(ctx, newScreen(out), options)
	if err != nil && ctx.Err() != nil {
		return errors.New("the demo was interrupted")
	}
	return err
}

func run(ctx context.Context, screen *screen, options Options) error {
	if options.Simulate {
		return simulate(ctx, screen, options)
	}
	var listener *net.TCPListener
	if options.Stay > 0 {
		var err error
		if listener, err = listen(options.Port); err != nil {
			return err
		}
		defer listener.Close()
	}
	obstacle := netns.Check()
	if obstacle != nil && !netns.Reexecuted() {
		var code int
		if code, obstacle = reexec(listener); code != 0 {
			return ExitCode(code)
		} else if obstacle == nil {
			return nil
		}
	}
	var l *lab.Lab
	if obstacle == nil {
		l, obstacle = lab.New(lab.Config{Links: ring})
	}
	if obstacle != nil {
		screen.say(fmt.Sprintf("Real daemons cannot run here: %v.\nThey need root, or user namespaces and /dev/net/tun.\n", obstacle))
		return simulate(ctx, screen, options)
	}
	return errors.Join(perform(ctx, screen, l, listener, options), l.Close())
}

func perform(ctx context.Context, screen *screen, l *lab.Lab, listener *net.TCPListener, options Options) error {
	screen.say("Seven real meshd daemons, each in a network namespace of its own.\n")
	stage, err := newLabStage(ctx, l, options.Stay+storyLimit)
	if err != nil {
		return err
	}
	story := &story{stage: stage, screen: screen}
	if err := story.play(ctx); err != nil || options.Stay == 0 {
		return err
	}
	defer serve(listener, l.Node(sender))()
	screen.say(fmt.Sprintf("%s's status page is at http://%v/, beside /metrics.", names[sender], listener.Addr()))
	return story.stay(ctx, options.Stay)
}

func simulate(ctx context.Context, screen *screen, options Options) error {
	screen.say("Seven nodes in the simulator: the same protocol code, on a modelled network.\n")
	story := &story{stage: newSimStage(screen.live || options.Stay > 0), screen: screen}
	if err := story.play(ctx); err != nil || options.Stay == 0 {
		return err
	}
	screen.say("Simulated nodes have no status page.")
	return story.stay(ctx, options.Stay)
}
