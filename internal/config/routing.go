package config

import (
	"time"

	"meshd/internal/proto"
)

var routingKeys = []key[Config]{
	define("routing.paths", integer(1, 8), func(c *Config) *int { return &c.Node.Paths }),
	define("routing.retries", integer(0, 10), func(c *Config) *int { return &c.Node.Retries }),
	define("routing.lifetime", duration(time.Second, proto.LongestRouteLifetime),
		func(c *Config) *time.Duration { return &c.Node.RouteLifetime }),
}
