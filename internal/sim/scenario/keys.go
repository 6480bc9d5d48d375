package scenario

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/pelletier/go-toml/v2/unstable"
)

// The limits on single values. Those on their products are in check.go.
const (
	maxFile     = 256 << 10
	maxNodes    = 5000
	maxFlows    = 1000
	maxSeeds    = 100
	maxVariants = 8
	maxValues   = 32
	maxDuration = time.Hour

	leastBitRate, mostBitRate = 0.1, 1000 // Mbit/s
)

// setter stores a value, or says what it should have been.
type setter func(value) error

// draft is a Setup that is being read. It names nodes, which are numbered once the topology is known.
type draft struct {
	Setup
	graph     string
	flows     [][]string
	attackers []string
	links     float64 // how many the topology has, or is likely to
	written   map[string]entry
}

// keys returns the keys that a variant, a sweep or --set may change.
func (d *draft) keys() map[string]setter {
	return map[string]setter{
		"duration":  duration(&d.Duration, time.Second),
		"protocol":  oneOf(&d.Protocol, Meshd, AODV, OLSR, VCG),
		"watch":     boolean(&d.Watch),
		"directory": boolean(&d.Directory),

		"topology.graph":    text(&d.graph),
		"topology.nodes":    whole(&d.Topology.Nodes, 2, maxNodes),
		"topology.side":     number(&d.Topology.Side, 1, 100_000),
		"topology.range":    number(&d.Topology.Range, 1, 1000),
		"topology.movement": oneOf(&d.Topology.Movement, Waypoint, Walk),
		"topology.speed":    speed(&d.Topology.Speed),
		"topology.pause":    duration(&d.Topology.Pause, 0),
		"topology.loss":     number(&d.Topology.Loss, 0, 0.99),

		"radio.model":    oneOf(&d.Radio.Model, Builtin, NS3),
		"radio.driver":   oneOf(&d.Radio.Driver, Ideal, Pi, Silent, RTW88, MT76),
		"radio.overhear": boolean(&d.Radio.Overhear),
		"radio.status":   boolean(&d.Radio.Status),
		"radio.tries":    whole(&d.Radio.Tries, 1, 16),
		"radio.bit_rate": number(&d.Radio.BitRate, leastBitRate, mostBitRate),

		"traffic.pairs": whole(&d.Traffic.Pairs, 1, maxFlows),
		"traffic.flows": list(&d.flows, 1, maxFlows, func(pair *[]string) setter {
			return list(pair, 2, 2, nodeName)
		}),
		"traffic.rate":     number(&d.Traffic.Rate, 0.001, 10_000),
		"traffic.size":     whole(&d.Traffic.Size, 16, 1472),
		"traffic.ack_size": whole(&d.Traffic.AckSize, 0, 1472),
		"traffic.count":    whole(&d.Traffic.Count, 0, maxPackets),
		"traffic.start":    duration(&d.Traffic.Start, time.Second),
		"traffic.spread":   duration(&d.Traffic.Spread, 0),

		"attackers.count":         whole(&d.Attackers.Count, 0, maxNodes),
		"attackers.nodes":         list(&d.attackers, 0, maxNodes, nodeName),
		"attackers.black":         number(&d.Attackers.Black, 0, 1),
		"attackers.gray":          number(&d.Attackers.Gray, 0, 1),
		"attackers.modify":        number(&d.Attackers.Modify, 0, 1),
		"attackers.gray_forwards": number(&d.Attackers.GrayForwards, 0, 0.99),
	}
}

// unknown reports a key that is not among the known ones, and names those of its section.
func unknown(e entry, known ...map[string]setter) error {
	var near []string
	sections := []string{"meshd"}
	section, _, _ := strings.Cut(e.key, ".")
	for _, keys := range known {
		for key := range maps.Keys(keys) {
			first, rest, nested := strings.Cut(key, ".")
			if nested && first == section {
				near = append(near, rest)
			}
			sections = append(sections, first)
		}
	}
	if len(near) == 0 {
		near = sections
	}
	slices.Sort(near)
	return fmt.Errorf("%s: unknown key %.60q; the keys here are %s", e.place, e.key, strings.Join(slices.Compact(near), ", "))
}

func number(to *float64, least, most float64) setter {
	return func(v value) error {
		x, err := strconv.ParseFloat(strings.ReplaceAll(v.text, "_", ""), 64)
		isNumber := err == nil && (v.kind == unstable.Float || v.kind == unstable.Integer)
		if inRange := x >= least && x <= most; !isNumber || !inRange {
			return fmt.Errorf("it must be a number between %v and %v", least, most)
		}
		*to = x
		return nil
	}
}

// speed refuses a crawl at which one leg would outlast time.Duration.
func speed(to *float64) setter {
	return func(v value) error {
		if number(to, 0, 0)(v) != nil && number(to, 0.01, 100)(v) != nil {
			return errors.New("it must be 0, or a number between 0.01 and 100")
		}
		return nil
	}
}

func whole[N int | uint64](to *N, least, most int64) setter {
	return func(v value) error {
		n, err := strconv.ParseInt(v.text, 0, 64)
		if err != nil || v.kind != unstable.Integer || n < least || n > most {
			return fmt.Errorf("it must be a whole number between %d and %d", least, most)
		}
		*to = N(n)
		return nil
	}
}

func duration(to *time.Duration, least time.Duration) setter {
	return func(v value) error {
		d, err := time.ParseDuration(strings.ToLower(v.text))
		if err != nil || d < least || d > maxDuration {
			return fmt.Errorf(`it must be a duration such as "30s", between %v and %v`, least, maxDuration)
		}
		*to = d
		return nil
	}
}

func boolean(to *bool) setter {
	return func(v value) error {
		if v.kind != unstable.Bool {
			return errors.New("it must be true or false")
		}
		*to = v.text == "true"
		return nil
	}
}

func text(to *string) setter {
	return func(v value) error {
		const longest = 1000
		oneLine := v.text != "" && !strings.ContainsFunc(v.text, unicode.IsControl)
		if v.kind != unstable.String || !oneLine || len(v.text) > longest {
			return fmt.Errorf("it must be one line of text in quotes, of 1 to %d bytes", longest)
		}
		*to = v.text
		return nil
	}
}

// nodeName also takes a bare number, which is how the nodes of a field are named.
func nodeName(to *string) setter {
	return func(v value) error {
		if v.kind == unstable.Integer {
			v.kind = unstable.String
		}
		return text(to)(v)
	}
}

func oneOf[W ~string](to *W, words ...W) setter {
	return func(v value) error {
		word := W(strings.ToLower(v.text))
		if !slices.Contains(words, word) {
			return fmt.Errorf("it must be one of %q", words)
		}
		*to = word
		return nil
	}
}

func list[V ~string | uint64 | float64 | []string](to *[]V, least, most int, item func(*V) setter) setter {
	return func(v value) error {
		if v.kind != unstable.Array || len(v.items) < least || len(v.items) > most {
			if least == most {
				return fmt.Errorf("it must be a list of %d", least)
			}
			return fmt.Errorf("it must be a list of %d to %d items", least, most)
		}
		*to = make([]V, len(v.items))
		for i, one := range v.items {
			if err := item(&(*to)[i])(one); err != nil {
				return fmt.Errorf("item %d is %v; %w", i+1, one, err)
			}
			same := func(o value) bool { return o.kind != unstable.Array && o.text == one.text }
			if slices.ContainsFunc(v.items[:i], same) {
				return fmt.Errorf("it has %v twice", one)
			}
		}
		return nil
	}
}
