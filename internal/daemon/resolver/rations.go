package resolver

import (
	"net/netip"
	"time"

	"meshd/internal/names"
	"meshd/internal/proto/clock"
)

const (
	// Forwarded queries that await their answers: in all, for one client, and for one
	// question of one client. The last ends a loop through a server that forwards back here.
	mostInFlight, mostForClient, mostForQuestion = 256, 64, 16

	// growthUnit is the number of bytes in which growthRate is counted.
	growthUnit = 128
)

var (
	// queryRate is for one client, which may be a dnsmasq that asks for a whole LAN.
	queryRate = clock.Rate{PerSecond: 200, Burst: 400}
	// growthRate bounds how much more is sent to an address over UDP than came from it, since the address may be forged.
	growthRate = clock.Rate{PerSecond: 32, Burst: 256}
)

// rations keep one client from using the resolver up, or turning it on another.
type rations struct {
	queries, growth clock.Buckets[netip.Addr]
	inFlight        map[flight]int
}

// flight is a set of forwarded queries. A field that is zero stands for any value.
type flight struct {
	client   netip.Addr
	question names.Question
}

func (r *rations) admit(now time.Time, client netip.Addr) bool {
	return r.queries.Allow(now, client, queryRate)
}

// amplify reports whether a client may be sent that many more bytes than its query had.
func (r *rations) amplify(now time.Time, client netip.Addr, bytes int) bool {
	for ; bytes > 0; bytes -= growthUnit {
		if !r.growth.Allow(now, client, growthRate) {
			return false
		}
	}
	return true
}

// reserve makes room for a forwarded query, until release is called.
func (r *rations) reserve(client netip.Addr, question names.Question) (release func(), ok bool) {
	limits := map[flight]int{{}: mostInFlight, {client: client}: mostForClient, {client, question}: mostForQuestion}
	for f, most := range limits {
		if r.inFlight[f] >= most {
			return nil, false
		}
	}
	if r.inFlight == nil {
		r.inFlight = map[flight]int{}
	}
	for f := range limits {
		r.inFlight[f]++
	}
	return func() {
		for f := range limits {
			if r.inFlight[f]--; r.inFlight[f] == 0 {
				delete(r.inFlight, f)
			}
		}
	}, true
}
