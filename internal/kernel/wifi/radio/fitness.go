package radio

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"meshd/internal/kernel/wifi"
)

// Obstacle is a reason why a radio cannot join a network, or should not.
type Obstacle struct{ Reason, Fix string }

func (o *Obstacle) Error() string { return o.Reason + "; " + o.Fix }

// CheckMode returns an *Obstacle if the radio lacks a mode.
func CheckMode(name string, abilities wifi.Abilities, mode wifi.Mode) error {
	if abilities.Has(mode) {
		return nil
	}
	for _, other := range []wifi.Mode{wifi.ModeAdHoc, wifi.ModeMesh} {
		if abilities.Has(other) {
			return &Obstacle{fmt.Sprintf("%s has no %s mode", name, mode), fmt.Sprintf("set wifi.mode = %q on every node, or use another radio", other)}
		}
	}
	return &Obstacle{name + " has neither ad-hoc nor 802.11s mode", "use a cable, or a USB radio that has one; docs/wifi.md lists some"}
}

// CheckChannel returns an *Obstacle if the present country's rules do not let the radio start a network on a channel.
func CheckChannel(name string, abilities wifi.Abilities, channel wifi.Channel) error {
	if slices.Contains(abilities.Channels, channel) {
		return nil
	}
	fix := "set wifi.country"
	if len(abilities.Channels) > 0 {
		var allowed []string
		for _, c := range abilities.Channels {
			allowed = append(allowed, strconv.Itoa(int(c)))
		}
		fix += ", or on every node set wifi.channel to one of " + strings.Join(allowed, ", ")
	}
	return &Obstacle{fmt.Sprintf("%s may not start a network on channel %d", name, channel), fix}
}

// BlockObstacle says what to do about a radio that rfkill blocks.
func BlockObstacle(s State) *Obstacle {
	if s.Block == HardBlocked {
		return &Obstacle{s.Name + " is hard-blocked", "turn Wi-Fi on with the computer's switch or key, or in its firmware settings"}
	}
	return &Obstacle{s.Name + " is blocked by rfkill", "run: rfkill unblock wifi"}
}
