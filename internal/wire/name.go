package wire

import "strings"

// MaxName is the length of the longest node name.
const MaxName = 63

// Name is what a node calls itself. It comes from strangers, so it is held to
// the characters of a host name, none of which means anything to a terminal, a
// browser or a log parser. Two nodes may have the same.
type Name string

// CleanName makes a name of any text, replacing what is not allowed.
func CleanName(text string) Name { return Name(clean(text, "-.", MaxName)) }

// clean keeps ASCII letters, digits and the given marks, replaces the rest with '_', and cuts the result to a limit.
func clean(text, marks string, limit int) string {
	text = strings.Map(func(r rune) rune {
		letter := r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z'
		digit := r >= '0' && r <= '9'
		if letter || digit || strings.ContainsRune(marks, r) {
			return r
		}
		return '_'
	}, text)
	return text[:min(len(text), limit)]
}

func (n *Name) code(c *coder) {
	text := []byte(*n)
	if c.blob(&text); c.reading {
		*n = CleanName(string(text))
	}
}
