// Package topology is what a node knows of distant links: those that requests and replies have shown it, and those that other nodes list.
package topology

import (
	"iter"
	"maps"
	"time"

	"meshd/internal/wire"
)

const (
	maxLinks = 8192
	lifetime = 10 * time.Minute
)

// Link is one direction between two nodes.
type Link struct{ From, To wire.NodeID }

// Record is how a link's From last rated it.
type Record struct {
	Rating wire.Rating
	At     time.Time
}

// Cache holds the records. The zero Cache is empty.
type Cache struct{ links map[Link]Record }

// Record notes both directions of every link of a path. A full cache takes no new links.
func (c *Cache) Record(now time.Time, path wire.Path) {
	if c.links == nil {
		c.links = map[Link]Record{}
	}
	note := func(l Link, rating wire.Rating) {
		if _, known := c.links[l]; known || len(c.links) < maxLinks {
			c.links[l] = Record{rating, now}
		}
	}
	for i, hop := range path.Hops {
		note(Link{path.Node(i), hop.To}, hop.Out)
		note(Link{hop.To, path.Node(i)}, hop.Back)
	}
}

// All returns the records, in no particular order.
func (c *Cache) All() iter.Seq2[Link, Record] { return maps.All(c.links) }

// Expire forgets old records.
func (c *Cache) Expire(now time.Time) {
	maps.DeleteFunc(c.links, func(_ Link, r Record) bool { return now.Sub(r.At) > lifetime })
}
