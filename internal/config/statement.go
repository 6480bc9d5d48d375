package config

import (
	"strings"
	"unicode/utf8"
)

// statement is one header, or one key with its value, or a blank line. Each is
// parsed alone, so that a mistake in one does not hide those in the next.
type statement struct {
	line int // where it starts
	text string
}

// split cuts text into statements. Outside strings it also drops comments,
// whatever their encoding, makes every blank a plain space, and puts booleans
// in lower case. Line breaks are kept.
func split(text string) []statement {
	var (
		statements []statement
		current    strings.Builder
		depth      int  // of brackets in the value
		inValue    bool // past the first equals sign
		line       = 1
	)
	finish := func() {
		statements = append(statements, statement{line, current.String()})
		line += 1 + strings.Count(current.String(), "\n")
		current.Reset()
		depth, inValue = 0, false
	}
	for text != "" {
		token := nextToken(text)
		text = text[len(token):]
		switch {
		case token[0] == '#':
			continue
		case token == "\n" && depth <= 0:
			finish()
			continue
		case token != "\n" && trim(token) == "":
			token = " "
		case !inValue:
			inValue = token == "="
		case token == "[" || token == "{":
			depth++
		case token == "]" || token == "}":
			depth--
		case strings.EqualFold(token, "true") || strings.EqualFold(token, "false"):
			token = strings.ToLower(token)
		}
		current.WriteString(token)
	}
	finish()
	return statements
}

// nextToken returns the comment, string, word or single character that text starts with.
func nextToken(text string) string {
	switch text[0] {
	case '#':
		comment, _, _ := strings.Cut(text, "\n")
		return comment
	case '"', '\'':
		return text[:stringLength(text)]
	}
	end := strings.IndexFunc(text, func(r rune) bool { return isBlank(r) || strings.ContainsRune(`#"'=,[]{}`, r) })
	switch end {
	case -1:
		return text
	case 0:
		_, end = utf8.DecodeRuneInString(text)
	}
	return text[:end]
}

// stringLength measures the string that text starts with. One that is not
// closed runs to the end of the line, or if it may have several, of the text.
func stringLength(text string) int {
	quote := text[:1]
	if triple := strings.Repeat(quote, 3); strings.HasPrefix(text, triple) {
		quote = triple
	}
	multiline := len(quote) > 1
	for i := len(quote); i < len(text); i++ {
		switch {
		case text[i] == '\n' && !multiline:
			return i
		case text[i] == '\\' && quote[0] == '"' && !strings.HasPrefix(text[i+1:], "\n"):
			i++
		case strings.HasPrefix(text[i:], quote):
			if multiline { // its content may end in quotes
				return len(text) - len(strings.TrimLeft(text[i:], quote))
			}
			return i + 1
		}
	}
	return len(text)
}

// join puts statements back together, each on the line that it came from.
func join(statements []statement) string {
	texts := make([]string, len(statements))
	for i, s := range statements {
		texts[i] = s.text
	}
	return strings.Join(texts, "\n")
}
