package scenario

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"meshd/internal/config"
)

// Options are what the command line adds to a file.
type Options struct {
	// Overrides come after all that the file says. A key that is not a scenario's is meshd's.
	Overrides []Override
	// Variants, if any, are the only ones to run.
	Variants []string
	// Figures are the names that the file may ask for.
	Figures []string
}

// Override is KEY=VALUE, and the flag that it came from.
type Override struct{ Flag, Assignment string }

// variant is what one [[variant]] changes.
type variant struct {
	name, place string
	table       string // of meshd's settings
	entries     []entry
}

// loader sorts a file's entries into layers, and stacks them for each case.
type loader struct {
	Scenario
	file     string
	document *config.Document
	figures  []string
	graphs   map[string]*Graph

	base, flags []entry
	variants    []variant
	meshdFlags  []string
	values      []float64
	swept       entry // where the values are
}

// Load reads a scenario file. A JSON file is a map, and stands for a scenario that names only that.
func Load(file string, o Options) (*Scenario, error) {
	if strings.EqualFold(filepath.Ext(file), ".json") {
		if _, err := os.Stat(file); err != nil {
			return nil, err
		}
		name, _ := json.Marshal(filepath.Base(file)) // which is also a TOML string
		return Parse(file, append([]byte("topology.graph = "), name...), o)
	}
	data, err := readAtMost(file, maxFile)
	if err != nil {
		return nil, err
	}
	return Parse(file, data, o)
}

func readAtMost(file string, limit int) ([]byte, error) {
	f, err := os.Open(file)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if len(data) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d KiB", file, limit>>10)
	}
	return data, err
}

// Parse reads a scenario. The file's name appears in errors, and a graph is looked for in its directory.
func Parse(file string, data []byte, o Options) (*Scenario, error) {
	document, err := config.ParseDocument(file, data)
	if err != nil {
		return nil, err
	}
	flat, err := flatten(file, document.TOML())
	if err != nil {
		return nil, err
	}
	if len(flat.entries) == 0 {
		return nil, fmt.Errorf("%s is empty; a scenario needs at least one key, such as topology.nodes", file)
	}
	if len(flat.variants) > maxVariants {
		return nil, fmt.Errorf("%s: a scenario can have at most %d variants", flat.variants[maxVariants], maxVariants)
	}
	l := &loader{file: file, document: document, figures: o.Figures, graphs: map[string]*Graph{}}
	l.Name, l.Seeds = strings.TrimSuffix(filepath.Base(file), filepath.Ext(file)), []uint64{1}
	if err := l.sortEntries(flat, o.Overrides); err != nil {
		return nil, err
	}
	if err := l.nameVariants(o.Variants); err != nil {
		return nil, err
	}
	l.Title = cmp.Or(l.Title, l.Name)
	return &l.Scenario, l.stackCases()
}

// keys returns the keys that hold for the whole scenario.
func (l *loader) keys() map[string]setter {
	return map[string]setter{
		"title":        text(&l.Title),
		"seeds":        list(&l.Seeds, 1, maxSeeds, func(to *uint64) setter { return whole(to, 0, math.MaxInt64) }),
		"figures":      list(&l.Figures, 1, len(l.figures), func(to *string) setter { return oneOf(to, l.figures...) }),
		"sweep.key":    text(&l.Sweep),
		"sweep.values": list(&l.values, 1, maxValues, func(to *float64) setter { return number(to, 0, 1e9) }),
	}
}

func isMeshd(key string) bool { return key == "meshd" || strings.HasPrefix(key, "meshd.") }

func (l *loader) sortEntries(flat *flattener, overrides []Override) error {
	const mostShown = 20
	for i, place := range flat.variants {
		l.variants = append(l.variants, variant{place: place, table: variantPrefix(i) + "meshd"})
	}
	var errs []error
	for _, e := range flat.entries {
		if err := l.sortEntry(e); err != nil {
			if errs = append(errs, err); len(errs) == mostShown {
				break
			}
		}
	}
	for _, o := range overrides {
		errs = append(errs, l.sortOverride(o))
	}
	errs = slices.DeleteFunc(errs, func(err error) bool { return err == nil })
	return errors.Join(errs[:min(len(errs), mostShown)]...)
}

func (l *loader) sortEntry(e entry) error {
	for i := range l.variants {
		if key, ok := strings.CutPrefix(e.key, variantPrefix(i)); ok {
			e.key = key
			return take(e, map[string]setter{"name": text(&l.variants[i].name)}, &l.variants[i].entries)
		}
	}
	return l.take(e, &l.base)
}

func (l *loader) sortOverride(o Override) error {
	e, err := flagEntry(o.Flag, o.Assignment)
	if err != nil {
		return err
	}
	if !inSection(e.key, l.keys()) && !inSection(e.key, new(draft).keys()) {
		l.meshdFlags = append(l.meshdFlags, strings.TrimPrefix(o.Assignment, "meshd."))
		return nil
	}
	return l.take(e, &l.flags)
}

// inSection reports whether key begins with the same word as one of keys.
func inSection(key string, keys map[string]setter) bool {
	section, _, _ := strings.Cut(key, ".")
	for known := range keys {
		if known == section || strings.HasPrefix(known, section+".") {
			return true
		}
	}
	return false
}

func (l *loader) take(e entry, layer *[]entry) error {
	if e.key == "sweep.values" || e.key == "sweep.key" && l.swept.place == "" {
		l.swept = e
	}
	return take(e, l.keys(), layer)
}

// take stores an entry that is one of own. Any other it checks, and adds to a layer.
func take(e entry, own map[string]setter, layer *[]entry) error {
	layered := new(draft).keys()
	set := own[e.key]
	switch {
	case isMeshd(e.key):
		return nil
	case set != nil:
	case layered[e.key] != nil:
		set, *layer = layered[e.key], append(*layer, e)
	default:
		return unknown(e, own, layered)
	}
	if err := set(e.value); err != nil {
		return e.fault(err)
	}
	return nil
}

func (l *loader) nameVariants(wanted []string) error {
	var names []string
	for _, v := range l.variants {
		if v.name == "" || slices.Contains(names, v.name) {
			return fmt.Errorf("%s: this variant needs a name of its own", v.place)
		}
		names = append(names, v.name)
	}
	for _, name := range wanted {
		if !slices.Contains(names, name) {
			return fmt.Errorf("--variant: %s has no variant %q; it has %q", l.file, name, names)
		}
	}
	if len(wanted) > 0 {
		l.variants = slices.DeleteFunc(l.variants, func(v variant) bool { return !slices.Contains(wanted, v.name) })
	}
	if len(l.variants) == 0 {
		l.variants = []variant{{table: "variant.0.meshd"}}
	}
	return nil
}

func (l *loader) stackCases() error {
	l.Sweep = strings.ToLower(l.Sweep)
	switch {
	case (l.Sweep == "") != (l.values == nil):
		return fmt.Errorf("%s: a sweep needs both sweep.key and sweep.values", l.swept.place)
	case l.Sweep == "":
		l.values = []float64{0}
	case !isMeshd(l.Sweep) && new(draft).keys()[l.Sweep] == nil:
		return unknown(entry{place: l.swept.place, key: l.Sweep}, new(draft).keys())
	case slices.ContainsFunc(l.flags, func(e entry) bool { return e.key == l.Sweep }):
		l.Sweep, l.values = "", []float64{0} // the command line has chosen one value
	}
	slices.Sort(l.values)
	for _, v := range l.variants {
		for _, x := range l.values {
			setup, err := l.stack(v, x)
			if err != nil {
				return err
			}
			l.Cases = append(l.Cases, Case{cmp.Or(v.name, string(setup.Protocol)), x, setup})
		}
	}
	return nil
}

// stack lays the variant, the swept value and the flags over the base.
func (l *loader) stack(v variant, x float64) (Setup, error) {
	point := entry{l.swept.place, l.Sweep, value{kind: unstable.Integer, text: strconv.FormatFloat(x, 'f', -1, 64)}}
	if strings.Contains(point.text, ".") {
		point.kind = unstable.Float
	}
	d := &draft{Setup: defaults(), written: map[string]entry{}}
	keys := d.keys()
	for _, e := range slices.Concat(l.base, v.entries, []entry{point}, l.flags) {
		if set := keys[e.key]; set != nil {
			d.written[e.key] = e
			if err := set(e.value); err != nil {
				return Setup{}, e.fault(err)
			}
		}
	}
	tables := []string{"meshd", v.table}
	settings, err := l.document.Load(tables, l.meshdFlags)
	if key, ok := strings.CutPrefix(l.Sweep, "meshd."); ok && err == nil {
		if settings, err = l.document.Load(tables, append([]string{key + "=" + point.text}, l.meshdFlags...)); err != nil {
			err = errors.New(strings.ReplaceAll(err.Error(), "--set", point.place))
		}
	}
	if err != nil {
		return Setup{}, err
	}
	d.Meshd = settings.Node
	if err := l.check(d); err != nil {
		return Setup{}, err
	}
	return d.Setup, nil
}
