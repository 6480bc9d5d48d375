package scenario

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"meshd/internal/sim"
)

const maxGraphFile = 32 << 20

// Graph is a mesh's map.
type Graph struct {
	Nodes []string   // their ids
	Links []sim.Link // each in both directions
}

// graphReader walks a NetJSON document, so that it knows the line of each node and link.
type graphReader struct {
	file string
	text []byte
	*json.Decoder

	kind  string
	nodes []graphItem
	links []graphItem
}

// graphItem is a node or a link.
type graphItem struct {
	ID, Source, Target, Cost, Properties json.RawMessage
	offset                               int64
}

// ParseGraph reads a NetJSON NetworkGraph in which a link's cost is one over the
// share of the source's broadcasts that the target hears. A link that is given
// in one direction only is the same in the other. Its properties may give it a speed and a delay.
func ParseGraph(file string, data []byte) (*Graph, error) {
	text := withoutMark(data)
	r := &graphReader{file: file, text: text, Decoder: json.NewDecoder(bytes.NewReader(text))}
	for i := 0; i < len(text); {
		c, size := utf8.DecodeRune(text[i:])
		if c == 0 || c == utf8.RuneError && size == 1 {
			return nil, r.at(int64(i), "this is not UTF-8; save it as that")
		}
		i += size
	}
	var syntax *json.SyntaxError
	if err := json.Unmarshal(text, new(json.RawMessage)); errors.As(err, &syntax) {
		return nil, r.at(max(syntax.Offset-1, 0), "this is not JSON: "+err.Error())
	}
	if err := r.readDocument(); err != nil {
		return nil, err
	}
	if !strings.EqualFold(strings.TrimSpace(r.kind), "NetworkGraph") {
		return nil, fmt.Errorf(`%s: "type" is %.60q; it must be "NetworkGraph"`, file, r.kind)
	}
	return r.graph()
}

// withoutMark turns text that begins with a byte-order mark into plain UTF-8.
func withoutMark(data []byte) []byte {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if len(data) >= 2 && order.Uint16(data) == 0xfeff {
			units := make([]uint16, len(data)/2-1)
			_, _ = binary.Decode(data[2:], order, units) // there is room for no more than data holds
			return []byte(string(utf16.Decode(units)))
		}
	}
	return bytes.TrimPrefix(data, []byte("\ufeff"))
}

func (r *graphReader) at(offset int64, message string) error {
	before := r.text[:offset]
	column := utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:]) + 1
	return fmt.Errorf("%s:%d:%d: %s", r.file, 1+bytes.Count(before, []byte("\n")), column, message)
}

// next returns where the next value starts.
func (r *graphReader) next() int64 {
	return int64(len(r.text) - len(bytes.TrimLeft(r.text[r.InputOffset():], ":, \t\r\n")))
}

// readDocument takes the text for well-formed JSON.
func (r *graphReader) readDocument() error {
	if token, _ := r.Token(); token != json.Delim('{') {
		return r.at(0, `a graph must be an object with "type", "nodes" and "links"`)
	}
	for r.More() {
		token, err := r.Token()
		key, _ := token.(string)
		start := r.next()
		switch key = strings.ToLower(key); {
		case err != nil:
		case key == "nodes":
			err = r.readList(key, &r.nodes, maxNodes)
		case key == "links":
			err = r.readList(key, &r.links, maxLinks)
		case key != "type":
			err = r.Decode(new(json.RawMessage))
		case r.Decode(&r.kind) != nil:
			err = r.at(start, `"type" must be "NetworkGraph"`)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *graphReader) readList(key string, items *[]graphItem, limit int) error {
	start := r.next()
	if token, _ := r.Token(); token != json.Delim('[') || *items != nil {
		return r.at(start, fmt.Sprintf("%q must be a list, and come only once", key))
	}
	for r.More() {
		item := graphItem{offset: r.next()}
		if len(*items) == limit {
			return r.at(item.offset, fmt.Sprintf("a graph can have at most %d %s", limit, key))
		}
		if r.Decode(&item) != nil {
			return r.at(item.offset, fmt.Sprintf("each of %q must be an object", key))
		}
		*items = append(*items, item)
	}
	_, err := r.Token()
	return err
}

// scalar returns the text of a string or a number, and otherwise nothing.
func scalar(raw json.RawMessage) string {
	var text string
	if json.Unmarshal(raw, &text) != nil {
		var n json.Number
		_ = json.Unmarshal(raw, &n)
		text = n.String()
	}
	return strings.TrimSpace(text)
}

func (r *graphReader) graph() (*Graph, error) {
	g, numbers := new(Graph), map[string]int{}
	for n, node := range r.nodes {
		id := scalar(node.ID)
		if _, taken := numbers[id]; taken || id == "" {
			return nil, r.at(node.offset, fmt.Sprintf(`this node's "id" is %.60q; it needs one of its own`, id))
		}
		g.Nodes, numbers[id] = append(g.Nodes, id), n
	}
	if len(g.Nodes) < 2 || len(r.links) == 0 {
		return nil, fmt.Errorf(`%s: a graph needs at least two "nodes" and one of "links"`, r.file)
	}
	given := map[[2]int]int{}
	for _, item := range r.links {
		link, err := r.link(item, numbers)
		if err != nil {
			return nil, err
		}
		// Nodes with several radios have several links, of which routes use the best.
		if i, ok := given[[2]int{link.From, link.To}]; ok {
			if link.Loss < g.Links[i].Loss {
				g.Links[i] = link
			}
			continue
		}
		given[[2]int{link.From, link.To}], g.Links = len(g.Links), append(g.Links, link)
	}
	for _, link := range g.Links {
		if _, ok := given[[2]int{link.To, link.From}]; !ok {
			g.Links = append(g.Links, sim.Link{From: link.To, To: link.From, Loss: link.Loss, Shape: link.Shape})
		}
	}
	return g, nil
}

func (r *graphReader) link(item graphItem, numbers map[string]int) (sim.Link, error) {
	const maxCost = 1e9
	from, knownSource := numbers[scalar(item.Source)]
	to, knownTarget := numbers[scalar(item.Target)]
	cost, err := strconv.ParseFloat(scalar(item.Cost), 64)
	shape, mistake := shapeOf(item.Properties)
	switch inRange := cost >= 1 && cost <= maxCost; {
	case !knownSource:
		mistake = fmt.Sprintf(`"source" is %.60q, which is no node's id`, scalar(item.Source))
	case !knownTarget:
		mistake = fmt.Sprintf(`"target" is %.60q, which is no node's id`, scalar(item.Target))
	case from == to:
		mistake = `"source" and "target" are the same node`
	case err != nil || !inRange:
		mistake = fmt.Sprintf(`"cost" is %.60q; it must be a number from 1 to %g: one over the share of broadcasts heard`, scalar(item.Cost), maxCost)
	case mistake == "":
		return sim.Link{From: from, To: to, Loss: 1 - 1/cost, Shape: shape}, nil
	}
	return sim.Link{}, r.at(item.offset, "this link's "+mistake)
}
