package daemon

import (
	"log/slog"
	"slices"
)

// topic is a part of the daemon that can be in trouble.
type topic int

const (
	aboutConfig topic = iota
	aboutInterfaces
	aboutHost
	aboutGate
	aboutKey
	aboutDisk
	aboutLedger
	aboutBattery
	topics
)

// warnings are the troubles that last. Each is logged when it begins, and is in the status until it ends.
type warnings struct{ standing [topics][]string }

// warn replaces a topic's warnings.
func (d *daemon) warn(about topic, sentences ...string) {
	for _, sentence := range sentences {
		if !slices.Contains(d.standing[about], sentence) {
			d.log.write(slog.LevelWarn, sentence)
		}
	}
	d.standing[about] = sentences
}
