package scenario

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// This file walks a map's JSON, so that it knows the line of each node and link.

const maxCollection = 64

type graphReader struct {
	file string
	text []byte
	*json.Decoder
}

// document is the outer object of a map, or a member of its collection.
type document struct {
	keys                   map[string]bool
	kind, protocol, metric string
	nodes, links           []graphItem
	collection             []*document
}

// graphItem is a node or a link, with the fields of every format.
type graphItem struct {
	ID, Label, Source, Target, Cost, Properties json.RawMessage
	Addresses                                   json.RawMessage `json:"local_addresses"`

	Hostname, Type json.RawMessage
	NodeID         json.RawMessage `json:"node_id"`
	Online         json.RawMessage `json:"is_online"`
	SourceTQ       json.RawMessage `json:"source_tq"`
	TargetTQ       json.RawMessage `json:"target_tq"`

	offset int64
}

// newGraphReader returns a reader of well-formed JSON.
func newGraphReader(file string, data []byte) (*graphReader, error) {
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
		return nil, r.at(max(syntax.Offset-1, 0), "this is not JSON: "+err.Error()+"; "+formats)
	}
	return r, nil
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

func (r *graphReader) readDocument(nested bool) (*document, error) {
	d, begin := &document{keys: map[string]bool{}}, r.next()
	if token, _ := r.Token(); token != json.Delim('{') {
		return nil, r.at(begin, "a graph must be an object; "+formats)
	}
	texts := map[string]*string{"type": &d.kind, "protocol": &d.protocol, "metric": &d.metric}
	for r.More() {
		token, err := r.Token()
		key, _ := token.(string)
		var value json.RawMessage
		switch key = strings.ToLower(key); {
		case err != nil:
		case key == "nodes":
			err = r.readList(key, &d.nodes, maxNodes)
		case key == "links":
			err = r.readList(key, &d.links, maxLinks)
		case key == "collection" && !nested:
			err = r.readCollection(d)
		default:
			if err = r.Decode(&value); texts[key] != nil {
				*texts[key] = scalar(value)
			}
		}
		if d.keys[key] = true; err != nil {
			return nil, err
		}
	}
	_, err := r.Token()
	return d, err
}

func (r *graphReader) readCollection(d *document) error {
	start := r.next()
	if token, _ := r.Token(); token != json.Delim('[') {
		return r.at(start, `"collection" must be a list`)
	}
	for r.More() {
		if len(d.collection) == maxCollection {
			return r.at(r.next(), fmt.Sprintf("a collection can have at most %d members", maxCollection))
		}
		member, err := r.readDocument(true)
		if err != nil {
			return err
		}
		d.collection = append(d.collection, member)
	}
	_, err := r.Token()
	return err
}

func (r *graphReader) readList(key string, items *[]graphItem, limit int) error {
	start := r.next()
	if token, _ := r.Token(); token != json.Delim('[') || *items != nil {
		return r.at(start, fmt.Sprintf("%q must be a list, and come only once; %s", key, formats))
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
