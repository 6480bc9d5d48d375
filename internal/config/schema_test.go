package config

import (
	"testing"

	"github.com/google/go-cmp/cmp"
)

// A schema with an array of tables, which has a section and a check of its own.
type (
	shelf struct {
		Open  bool
		Boxes []box
	}
	box struct{ Size, Used int }
)

var boxSchema = schema[box]{
	keys: []key[box]{
		define("size", integer(1, 9), func(b *box) *int { return &b.Size }),
		define("content.used", integer(0, 9), func(b *box) *int { return &b.Used }),
	},
	checks: []check[box]{func(b *box, in *scope) {
		if in.valid("size", "content.used") && b.Used > b.Size {
			in.setting("size").reject("it must hold the content")
		}
	}},
}

var shelfSchema = schema[shelf]{keys: []key[shelf]{
	define("open", boolean, func(s *shelf) *bool { return &s.Open }),
	define("box", tables(boxSchema, func() box { return box{Size: 5} }), func(s *shelf) *[]box { return &s.Boxes }),
}}

func readShelf(text string, set ...string) (shelf, error) {
	var s shelf
	var found mistakes
	layers := append([]*value{parse("f", split(text), &found)}, Source{Set: set}.flags(&found)...)
	shelfSchema.read(&s, newScope("", nil, &found), layers...)
	return s, found.err()
}

func TestArrayOfTables(t *testing.T) {
	want := shelf{Boxes: []box{{Size: 1}, {Size: 5, Used: 2}, {Size: 5, Used: 3}}}
	const inlined = "box = [{size = 1}, {content.used = 2}, {content = {used = 3}}]"
	for text, set := range map[string][]string{
		"[[box]]\nsize = 1\n[[Box]]\n[box.content]\nused = 2\n[[box]]\n[box.content]\nused = 3": nil,
		inlined:             nil,
		"[[box]]\nsize = 9": {inlined},
	} {
		if got, err := readShelf(text, set...); err != nil || !cmp.Equal(got, want) {
			t.Errorf("%q gives %+v, %v; want %+v", text, got, err, want)
		}
	}
}

func TestMistakesInAnArrayOfTables(t *testing.T) {
	_, err := readShelf(`[[box]]
size = 0
[[box]]
sise = 1
open = true
[[box]]
content.used = 6
[[box]]
size = 1
size = 2
[[boxes]]`, "box.size=1")
	sameError(t, err,
		"f:2: box.size is 0; it must be a whole number between 1 and 9",
		"f:4: unknown key box.sise; did you mean box.size?",
		"f:5: unknown key box.open; TOML puts every key after [[box]] (line 3) in that section, so move open above it",
		"f:6: box.size is not set; it must hold the content",
		"f:10: box.size was set on line 9; keep one of the two",
		"f:11: unknown section [boxes]; did you mean box?",
		"--set: box is a table; it must be a list of tables, each headed [[box]]")

	_, err = readShelf("[box]\nsize = 1")
	sameError(t, err, "f:1: box is [box]; it must be a list of tables, each headed [[box]]")
}
