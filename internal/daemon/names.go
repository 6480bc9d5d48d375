package daemon

import (
	"log/slog"
	"os"
	"slices"
	"strings"

	"meshd/internal/control"
	"meshd/internal/wire"
)

// hostName returns the host's name as a node's name, which is empty if the host has none.
func hostName() wire.Name {
	name, _ := os.Hostname()
	if name == "(none)" { // the kernel's, until one is set
		return ""
	}
	return wire.CleanName(name)
}

// withNames follows each attribute that is a node's id with that node's name, if it is known and not there yet.
func withNames(attrs []slog.Attr, nameOf func(wire.NodeID) wire.Name) (named []slog.Attr) {
	for _, attr := range attrs {
		named = append(named, attr)
		var id wire.NodeID
		if attr.Value.Kind() != slog.KindString || id.UnmarshalText([]byte(attr.Value.String())) != nil {
			continue
		}
		key := attr.Key + "_name"
		if attr.Key == "id" {
			key = "name"
		}
		if name := nameOf(id); name != "" && !slices.ContainsFunc(attrs, func(a slog.Attr) bool { return a.Key == key }) {
			named = append(named, slog.String(key, string(name)))
		}
	}
	return named
}

// describeEvents turns log records into events, with the names that nodes are known by now.
func describeEvents(records []slog.Record, nameOf func(wire.NodeID) wire.Name) []control.Event {
	events := []control.Event{}
	for _, record := range records {
		event := control.Event{Time: record.Time, Level: strings.ToLower(record.Level.String()), Message: record.Message, Details: []control.Detail{}}
		for _, attr := range withNames(slices.Collect[slog.Attr](record.Attrs), nameOf) {
			event.Details = append(event.Details, control.Detail{Key: attr.Key, Value: attr.Value.String()})
		}
		events = append(events, event)
	}
	return events
}
