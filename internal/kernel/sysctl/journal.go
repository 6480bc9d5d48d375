package sysctl

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"meshd/internal/atomicfile"
)

// On is the Value for a switch that other programs may turn on too. The kernel takes any value
// but 0 for on. Others write 1, even those that look first, as Docker does. So a switch
// that still has this value is needed by meshd alone, and one that has another is left as it is.
const On = 2

// Setting is a value that meshd wants a sysctl to have.
type Setting struct {
	Name  Name
	Value int
	// Consequence completes the sentence "otherwise ...".
	Consequence string
	// Courtesy marks a setting made for another interface's sake. When its
	// owner has changed it since, theirs is the value to go back to.
	Courtesy bool
	// Switch marks a setting that any value but 0 satisfies. Its Value should be On.
	Switch bool
}

// Failure is a Setting that could not be made.
type Failure struct {
	Setting
	Err error
}

func (f Failure) Error() string {
	value := f.Value
	if f.Switch {
		value = 1
	}
	return fmt.Sprintf("cannot set %v to %d (%v); set it from outside meshd, otherwise %s", f.Name, value, f.Err, f.Consequence)
}

type entry struct {
	Original int `json:"original"`
	Ours     int `json:"ours"`
}

// Journal records each sysctl's original value in a file before changing it.
// The file belongs under /run, since a reboot resets the sysctls too.
type Journal struct {
	path    string
	entries map[Name]entry
	saved   map[Name]entry

	loadErr, saveErr error
}

// validName keeps a damaged file from steering writes to other sysctls.
var validName = regexp.MustCompile(`^(ipv4/ip_forward|ipv[46]/conf/[^/]*[^/.][^/]*/\w+)$`)

// OpenJournal takes over the records that a killed run left at path, if any.
// With an empty path the records are kept in memory only. Trouble with the
// file stops nothing, and is reported by Err.
func OpenJournal(path string) *Journal {
	j := &Journal{path: path, entries: map[Name]entry{}}
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &j.saved)
	}
	for name := range j.saved {
		if !validName.MatchString(string(name)) {
			err = fmt.Errorf("%q is not a sysctl that meshd sets", string(name))
		}
	}
	if err == nil {
		maps.Copy(j.entries, j.saved)
	} else if !errors.Is(err, fs.ErrNotExist) {
		j.loadErr = fmt.Errorf("cannot use %s (%w); sysctls that an earlier run changed will not be restored", path, err)
	}
	return j
}

// Err reports that the file could not be read or written.
func (j *Journal) Err() error { return errors.Join(j.loadErr, j.saveErr) }

// Original returns the value that a sysctl would have without meshd.
func (j *Journal) Original(name Name) (int, error) {
	if e, ok := j.entries[name]; ok {
		return e.Original, nil
	}
	value, err := Read(name)
	// An interface with no record has appeared since "default" was changed.
	if iface := name.Interface(); err == nil && iface != "" && iface != "all" {
		conf, key := filepath.Dir(filepath.Dir(string(name))), filepath.Base(string(name))
		if e, ok := j.entries[Name(conf+"/default/"+key)]; ok && value == e.Ours {
			return e.Original, nil
		}
	}
	return value, err
}

// WasOff reports whether a switch was off before meshd came.
func (j *Journal) WasOff(name Name) bool {
	original, err := j.Original(name)
	return err == nil && (original == 0 || original == On) // the latter outlived its record
}

// OnlyOurs reports whether a switch is on for meshd's sake alone.
func (j *Journal) OnlyOurs(name Name) bool {
	now, _ := Read(name)
	e, known := j.entries[name]
	return j.WasOff(name) && (now == On || known && now != 0 && now == e.Ours) // the first release wrote 1
}

// Apply makes the settings in order, and returns those that it had to change
// and those that it could not. A sysctl that does not exist is passed over:
// its interface has gone, or has no IPv6.
func (j *Journal) Apply(settings []Setting) (changed []Setting, failed []Failure) {
	settings = slices.DeleteFunc(slices.Clone(settings), func(s Setting) bool {
		now, _ := Read(s.Name)
		return s.Switch && now != 0 && now != On
	})
	for _, s := range settings {
		j.record(s)
	}
	j.save()
	for _, s := range settings {
		wrote, err := ensure(s.Name, s.Value)
		if err != nil {
			failed = append(failed, Failure{s, err})
		} else if wrote {
			changed = append(changed, s)
		}
	}
	return changed, failed
}

func (j *Journal) record(s Setting) {
	now, err := Read(s.Name)
	if err != nil {
		return
	}
	if now != s.Value {
		// The other settings that this write changes are recorded all at once. If "default" were
		// recorded first, the interfaces after it would seem to have inherited its original value.
		bystanders := map[Name]entry{}
		for _, name := range disturbed(s.Name) {
			if _, known := j.entries[name]; !known {
				if original, err := j.Original(name); err == nil {
					bystanders[name] = entry{Original: original, Ours: s.Value}
				}
			}
		}
		maps.Copy(j.entries, bystanders)
	}
	original, err := j.Original(s.Name)
	e, known := j.entries[s.Name]
	changedByOthers := known && now != e.Ours
	if err != nil || s.Courtesy && changedByOthers {
		original = now
	}
	j.entries[s.Name] = entry{Original: original, Ours: s.Value}
}

// ensure writes only a value that differs, since some writes have side effects
// even when they change nothing.
func ensure(name Name, value int) (wrote bool, err error) {
	now, err := Read(name)
	if err == nil && now != value {
		wrote, err = true, Write(name, value)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return wrote, err
}

func (j *Journal) save() {
	if j.path == "" || maps.Equal(j.entries, j.saved) {
		return
	}
	text, err := json.Marshal(j.entries)
	if err == nil {
		err = os.MkdirAll(filepath.Dir(j.path), 0o755)
	}
	if err == nil {
		err = atomicfile.Write(j.path, text, atomicfile.Kill)
	}
	if err != nil {
		j.saveErr = fmt.Errorf("cannot write %s (%w); sysctls will not be restored if meshd is killed", j.path, err)
		return
	}
	j.saved, j.saveErr = maps.Clone(j.entries), nil
}

// Release gives the named sysctls their original values now.
func (j *Journal) Release(names []Name) error {
	var errs []error
	for _, name := range names {
		if e, ok := j.entries[name]; ok {
			errs = append(errs, restore(name, j.target(name)))
			j.entries[name] = entry{Original: e.Original, Ours: e.Original}
		}
	}
	j.save()
	return errors.Join(errs...)
}

// Restore undoes every change, and then removes the file. A sysctl that someone
// else has changed since keeps their value.
func (j *Journal) Restore() error {
	targets := map[Name]int{}
	for recorded := range j.entries {
		for _, name := range append(disturbed(recorded), recorded) {
			targets[name] = j.target(name)
		}
	}
	// A write to a wider setting spreads to the narrower ones.
	width := map[string]int{"": 3, "all": 2, "default": 1}
	var errs []error
	for _, name := range slices.SortedFunc(maps.Keys(targets), func(a, b Name) int {
		return cmp.Or(width[b.Interface()]-width[a.Interface()], cmp.Compare(a, b))
	}) {
		errs = append(errs, restore(name, targets[name]))
	}
	if err := errors.Join(errs...); err != nil {
		return err
	}
	clear(j.entries)
	if _, err := os.Lstat(j.path); err == nil {
		errs = append(errs, os.Remove(j.path))
	}
	j.saved = nil
	return errors.Join(errs...)
}

// target returns the value that a sysctl should be left with.
func (j *Journal) target(name Name) int {
	now, _ := Read(name) // an unreadable setting is gone, and restore skips it
	if e, ok := j.entries[name]; ok && now != e.Ours {
		return now
	}
	original, _ := j.Original(name)
	return original
}

func restore(name Name, value int) error {
	if _, err := ensure(name, value); err != nil {
		return fmt.Errorf("restore %v to %d: %w", name, value, err)
	}
	return nil
}
