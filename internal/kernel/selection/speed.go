package selection

import (
	"path"
	"slices"
	"strings"

	"meshd/internal/wire"
)

// Speeds are the speeds that the operator has set, in the order written.
type Speeds []SpeedRule

// SpeedRule sets the speed of the interfaces that match.
type SpeedRule struct {
	Pattern string     // a name or a glob, in lower case as all of the config's keys are
	Speed   wire.Speed // 0 leaves it to meshd
}

// Matches reports whether the rule is for an interface with that name.
func (r SpeedRule) Matches(name string) bool {
	ok, _ := path.Match(r.Pattern, strings.ToLower(name))
	return ok
}

// IsGlob reports whether the rule can match several names.
func (r SpeedRule) IsGlob() bool { return strings.ContainsAny(r.Pattern, "*?[") }

// For returns the speed of an interface that goes by any of the names, or 0.
// A rule with the very name beats a glob, and otherwise the later one wins.
func (s Speeds) For(names ...string) (speed wire.Speed) {
	for _, r := range s {
		if r.IsGlob() && slices.ContainsFunc(names, r.Matches) {
			speed = r.Speed
		}
	}
	for _, r := range s {
		if !r.IsGlob() && slices.ContainsFunc(names, r.Matches) {
			speed = r.Speed
		}
	}
	return speed
}
