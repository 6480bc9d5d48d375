// Package lab runs real programs in network namespaces that share a broadcast
// medium of limited range, and sends real traffic between them.
//
// A lab has no link to the machine's own network. Its namespaces and files are
// held by descriptors and its programs die with this process, so even kill -9
// leaves nothing behind. It needs root, or the user namespace that
// netns.Reexec makes.
//
// One goroutine builds a lab (AddMedium, AddHost, Wire). Faults, traffic and
// programs may then be driven from several.
package lab

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
)

// Lab is a set of nodes, the media between them, and what runs on them.
type Lab struct {
	*Medium // the first medium, on which every node has radio0

	dir   string
	nodes map[int]*Node

	mu        sync.Mutex
	undo      []func() error
	processes []*Process
	closed    bool
}

var errClosed = errors.New("the lab is closed")

// New builds a lab with one medium, and a node for each number in its links.
func New(config Config) (*Lab, error) {
	dir, remove, err := scratchDir()
	if err != nil {
		return nil, fmt.Errorf("make the lab's directory: %w", err)
	}
	l := &Lab{dir: dir, nodes: map[int]*Node{}, undo: []func() error{remove}}
	if l.Medium, err = l.AddMedium(config); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// Node returns the node with that number, and panics if there is none.
func (l *Lab) Node(id int) *Node {
	node, ok := l.nodes[id]
	if !ok {
		panic(fmt.Sprintf("lab: node %d is on no link", id))
	}
	return node
}

// Nodes returns every node, in order of number.
func (l *Lab) Nodes() []*Node {
	var nodes []*Node
	for _, id := range slices.Sorted(maps.Keys(l.nodes)) {
		nodes = append(nodes, l.nodes[id])
	}
	return nodes
}

// Dir is a directory that lasts as long as the lab. Its path is short enough
// for Unix sockets, but is under /proc: do not resolve its symbolic links.
func (l *Lab) Dir() string { return l.dir }

// Processes returns every program that Start has started, ended or not.
func (l *Lab) Processes() []*Process {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.processes)
}

// Close kills every program, ends all traffic and lets go of the namespaces.
func (l *Lab) Close() error {
	l.mu.Lock()
	undo := l.undo
	l.undo, l.closed = nil, true
	l.mu.Unlock()
	var errs []error
	for _, f := range slices.Backward(undo) {
		errs = append(errs, f())
	}
	return errors.Join(errs...)
}

// own has Close call undo. If the lab is already closed it calls undo at once,
// and fails.
func (l *Lab) own(undo func() error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return errors.Join(errClosed, undo())
	}
	l.undo = append(l.undo, undo)
	return nil
}

func infallible(undo func()) func() error {
	return func() error {
		undo()
		return nil
	}
}
