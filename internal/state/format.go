package state

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"meshd/internal/proto"
	"meshd/internal/proto/directory"
	"meshd/internal/trust"
	"meshd/internal/wire"
)

// stateVersion rises only for a change that older versions would misread. They ignore a new field.
const stateVersion = 1

// The bounds are far beyond what a node reaches, and keep its arithmetic from overflowing on 32 bits.
const (
	maxSeq   = 1 << 63
	maxCount = 1 << 29
	maxWait  = 24 * time.Hour
)

// stateJSON and the types in it are the file's format. They are apart from the
// core's types so that those can change.
type stateJSON struct {
	Version int          `json:"version"`
	Seq     uint64       `json:"seq,string"` // too large for tools that read numbers as floats
	Choice  uint32       `json:"address_choice"`
	Settled bool         `json:"address_settled"`
	Trust   []recordJSON `json:"trust"`
	// Names gives the key that holds each name.
	Names map[directory.Label]wire.NodeID `json:"names,omitempty"`
}

type recordJSON struct {
	ID        wire.NodeID `json:"id"`
	MAC       wire.MAC    `json:"mac"`
	Control   tallyJSON   `json:"control"`
	Data      tallyJSON   `json:"data"`
	Trust     float64     `json:"trust"`
	Sentence  waitJSON    `json:"sentence,omitzero"`
	Strikes   int         `json:"strikes,omitzero"`
	Probation waitJSON    `json:"probation,omitzero"`
}

type tallyJSON struct {
	Forwarded int `json:"forwarded"`
	Dropped   int `json:"dropped"`
}

// waitJSON is a time left to run, written like "1m30s".
type waitJSON time.Duration

func (w waitJSON) MarshalText() ([]byte, error) { return []byte(time.Duration(w).String()), nil }

func (w *waitJSON) UnmarshalText(text []byte) error {
	d, err := time.ParseDuration(string(text))
	*w = waitJSON(d)
	return err
}

// bounded returns the nearest record whose values are all in range.
func (r recordJSON) bounded() recordJSON {
	for _, count := range []*int{&r.Control.Forwarded, &r.Control.Dropped, &r.Data.Forwarded, &r.Data.Dropped, &r.Strikes} {
		*count = min(max(*count, 0), maxCount)
	}
	for _, wait := range []*waitJSON{&r.Sentence, &r.Probation} {
		*wait = min(max(*wait, 0), waitJSON(maxWait))
	}
	r.Trust = min(max(r.Trust, 0), 1)
	return r
}

// encodeState never returns what decodeState would refuse.
func encodeState(saved proto.Saved) ([]byte, error) {
	file := stateJSON{
		Version: stateVersion, Seq: uint64(saved.Seq), Choice: saved.Choice, Settled: saved.Settled, Trust: []recordJSON{},
	}
	for _, s := range saved.Trust {
		file.Trust = append(file.Trust, recordJSON{
			ID: s.ID, MAC: s.MAC, Trust: float64(s.Trust),
			Control:  tallyJSON{s.Control.Forwarded, s.Control.Dropped},
			Data:     tallyJSON{s.Data.Forwarded, s.Data.Dropped},
			Sentence: waitJSON(s.HoldDown), Strikes: s.Strikes, Probation: waitJSON(s.Probation),
		}.bounded())
	}
	file.Names = map[directory.Label]wire.NodeID{}
	for _, held := range saved.Names {
		file.Names[held.Label] = held.ID
	}
	if err := file.check(); err != nil {
		return nil, err
	}
	data, err := json.MarshalIndent(file, "", "  ")
	return append(data, '\n'), err
}

func decodeState(data []byte) (proto.Saved, error) {
	if err := checkVersion(data); err != nil {
		return proto.Saved{}, err
	}
	var file stateJSON
	err := json.Unmarshal(data, &file)
	if err == nil {
		err = file.check()
	}
	if err != nil {
		return proto.Saved{}, damaged(fmt.Sprintf("%.200s", err))
	}
	saved := proto.Saved{Seq: wire.SeqNo(file.Seq), Choice: file.Choice, Settled: file.Settled}
	for _, r := range file.Trust {
		saved.Trust = append(saved.Trust, trust.Saved{
			ID: r.ID, MAC: r.MAC, Trust: trust.Trust(r.Trust),
			Control:  trust.Tally{Forwarded: r.Control.Forwarded, Dropped: r.Control.Dropped},
			Data:     trust.Tally{Forwarded: r.Data.Forwarded, Dropped: r.Data.Dropped},
			HoldDown: time.Duration(r.Sentence), Strikes: r.Strikes, Probation: time.Duration(r.Probation),
		})
	}
	for _, label := range slices.Sorted(maps.Keys(file.Names)) {
		saved.Names = append(saved.Names, directory.HeldName{Label: label, ID: file.Names[label]})
	}
	return saved, nil
}

// checkVersion reads nothing else, since a newer format may have changed all the rest.
func checkVersion(data []byte) error {
	var head struct {
		Version int `json:"version"`
	}
	switch err := json.Unmarshal(data, &head); {
	case err != nil:
		return damaged(fmt.Sprintf("%.200s", err))
	case head.Version > stateVersion:
		return newer(head.Version, stateVersion)
	case head.Version < 1:
		return damaged("it has no version")
	}
	return nil
}

func (f *stateJSON) check() error {
	if f.Seq > maxSeq {
		return errors.New("the sequence number is out of range")
	}
	seen := map[wire.NodeID]bool{}
	for _, r := range f.Trust {
		switch {
		case r.ID.IsZero():
			return errors.New("a trust record has no id")
		case seen[r.ID]:
			return fmt.Errorf("node %s has two trust records", r.ID)
		case r != r.bounded():
			return fmt.Errorf("the trust record of node %s has a value out of range", r.ID)
		}
		seen[r.ID] = true
	}
	return nil
}
