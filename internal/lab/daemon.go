package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"time"
)

// readyPatience allows for hundreds of daemons that start on two cores.
const readyPatience = time.Minute

// DaemonOptions say how to run meshd.
type DaemonOptions struct {
	// Binary is the path of meshd.
	Binary string
	// Numbered passes the node's Numbered address with --address, and Addresses
	// passes others. With neither, meshd derives its addresses from its key.
	Numbered  bool
	Addresses []netip.Addr
	// Set holds KEY=VALUE settings.
	Set []string
	// Config is the text of the config file. Even an empty one is passed, so
	// that the machine's own is never read.
	Config string
	// Interfaces defaults to all the node's radios.
	Interfaces []string
}

// Daemon is meshd on a node.
type Daemon struct {
	*Process // the latest run

	node    *Node
	options DaemonOptions
}

// StateDir is the state directory of the node's daemon, whether or not it runs.
func (n *Node) StateDir() string { return filepath.Join(n.lab.dir, n.Name+".state") }

// Socket is the control socket of the node's daemon.
func (n *Node) Socket() string { return filepath.Join(n.lab.dir, n.Name+".sock") }

// ConfigFile holds DaemonOptions.Config. Rewrite it to try a reload.
func (n *Node) ConfigFile() string { return filepath.Join(n.lab.dir, n.Name+".toml") }

// StartDaemons starts meshd on every node that has never had one, and waits
// until those are ready. So start the nodes that differ from the rest first.
func (l *Lab) StartDaemons(ctx context.Context, options DaemonOptions) error {
	var started []*Daemon
	for _, node := range l.Nodes() {
		if node.Daemon != nil {
			continue
		}
		daemon, err := node.StartDaemon(options)
		if err != nil {
			return err
		}
		started = append(started, daemon)
	}
	for _, daemon := range started {
		if err := daemon.AwaitReady(ctx); err != nil {
			return err
		}
	}
	return nil
}

// StartDaemon starts meshd, with the state that an earlier run left, and sets
// n.Daemon. It does not wait.
func (n *Node) StartDaemon(options DaemonOptions) (*Daemon, error) {
	if options.Binary == "" {
		return nil, errors.New("DaemonOptions.Binary must be the path of meshd")
	}
	if n.Daemon != nil && n.Daemon.Running() {
		return nil, fmt.Errorf("%s is already running; stop it first", n.Daemon.Name)
	}
	if err := os.WriteFile(n.ConfigFile(), []byte(options.Config), 0o600); err != nil {
		return nil, n.failed("write the config", err)
	}
	daemon := &Daemon{node: n, options: options}
	if err := daemon.start(); err != nil {
		return nil, err
	}
	n.Daemon = daemon
	return daemon, nil
}

func (d *Daemon) start() error {
	n := d.node
	args := []string{"run", "--state-dir", n.StateDir(), "--socket", n.Socket(), "--config", n.ConfigFile()}
	if d.options.Numbered {
		args = append(args, "--address", n.Numbered().String())
	}
	for _, addr := range d.options.Addresses {
		args = append(args, "--address", addr.String())
	}
	for _, setting := range d.options.Set {
		args = append(args, "--set", setting)
	}
	args = append(args, d.options.Interfaces...)
	if d.options.Interfaces == nil {
		for _, radio := range n.Radios {
			args = append(args, radio.Name)
		}
	}
	process, err := n.Start(d.options.Binary, args...)
	if err == nil {
		d.Process = process
	}
	return err
}

// AwaitReady waits until the control socket takes connections. If the daemon
// ends instead, the error has its log.
func (d *Daemon) AwaitReady(ctx context.Context) error {
	err := Await(ctx, readyPatience, func() bool {
		conn, err := net.Dial("unix", d.node.Socket())
		if err != nil {
			return !d.Running()
		}
		return conn.Close() == nil
	})
	if err != nil {
		return fmt.Errorf("%s did not open its socket: %w\n%s", d.Name, err, d.Log())
	}
	if !d.Running() {
		return fmt.Errorf("%s ended with %v\n%s", d.Name, d.cmd.ProcessState, d.Log())
	}
	return nil
}

// Restart stops the daemon if it runs, starts it again with the same state and
// config file, and waits until it is ready. Call Kill first for a crash.
func (d *Daemon) Restart(ctx context.Context) error {
	if err := d.stopIfRunning(); err != nil {
		return err
	}
	if err := d.start(); err != nil {
		return err
	}
	return d.AwaitReady(ctx)
}

// RestartFresh is Restart with an empty state directory, and so a new key.
func (d *Daemon) RestartFresh(ctx context.Context) error {
	if err := d.stopIfRunning(); err != nil {
		return err
	}
	if err := os.RemoveAll(d.node.StateDir()); err != nil {
		return d.node.failed("remove the state", err)
	}
	return d.Restart(ctx)
}

func (d *Daemon) stopIfRunning() error {
	if d.Running() {
		return d.Stop()
	}
	return nil
}

// Ask runs meshd on the node with those arguments and the daemon's --socket:
// Ask(ctx, "routes", "--json").
func (d *Daemon) Ask(ctx context.Context, args ...string) ([]byte, error) {
	return d.node.Run(ctx, d.options.Binary, append(args[:len(args):len(args)], "--socket", d.node.Socket())...)
}
