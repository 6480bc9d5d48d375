package proto

import "time"

// SetTapped tells the node whether all of its taps work. A node starts out tapped.
func (n *Node) SetTapped(now time.Time, _ bool) { n.clock.Advance(now) }
