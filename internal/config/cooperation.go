package config

import (
	"fmt"
	"strings"

	"meshd/internal/identity"
	"meshd/internal/wire"
)

const (
	maxFriends     = 256
	maxAuthorities = 16
)

var cooperationKeys = []key[Config]{
	define("cooperation.enforce", boolean, func(c *Config) *bool { return &c.Node.Cooperation.Enforce }),
	define("cooperation.leaf", boolean, func(c *Config) *bool { return &c.Node.Leaf }),
	define("cooperation.credit_limit", integer(0, 1_000_000_000), func(c *Config) *int { return &c.Node.Cooperation.CreditLimit }),
	define("cooperation.load_limit", integer(0, 10_000_000), func(c *Config) *int { return &c.Node.Cooperation.LoadLimit }),
	define("cooperation.low_battery", integer(0, 100), func(c *Config) *int { return &c.LowBattery }),
	define("cooperation.friends", listOf(nodeID, maxFriends), func(c *Config) *[]wire.NodeID { return &c.Node.Cooperation.Friends }),
	define("cooperation.authorities", listOf(nodeID, maxAuthorities),
		func(c *Config) *[]wire.NodeID { return &c.Node.Cooperation.Authorities }),
	define("cooperation.certificate", orNone(certificate), func(c *Config) **wire.Certificate { return &c.Node.Cooperation.Certificate }),
}

func nodeID(s *setting) (id wire.NodeID) {
	text, isText := s.asText()
	if id.UnmarshalText([]byte(text)) != nil || id.IsZero() {
		quotes := ""
		if !isText {
			quotes = ", in quotes"
		}
		s.reject(fmt.Sprintf("it must be a node id as `meshd status` prints it: %d hexadecimal digits%s", 2*len(id), quotes))
	}
	return id
}

// certificate ignores blanks, since mail and chat programs break long words.
func certificate(s *setting) *wire.Certificate {
	text, _ := s.asText()
	c := new(wire.Certificate)
	if c.UnmarshalText([]byte(strings.Join(strings.FieldsFunc(text, isBlank), ""))) != nil {
		s.reject("it must be the whole of what `meshd certify` printed, in the same letter case")
	} else if !identity.Certified(c) {
		s.reject("its signature is wrong; copy it again from what `meshd certify` printed")
	}
	return c
}
